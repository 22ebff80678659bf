import type { Held } from '../cache/holding'
import { Loader } from '../cache/loader'
import { Vault } from '../cache/vault'
import { IamClient } from '../iam/client'
import { Transport } from '../iam/transport'
import { Deadline } from '../model/deadline'
import { Monitor } from '../model/monitor'
import type { Settings } from './settings'
import { digest } from '../model/token'

/** The parts that one strategy works with. */
export class Context {
  /** A hash of the settings that shape a verdict. */
  readonly rules: string
  readonly monitor: Monitor
  readonly transport: Transport
  readonly iam: IamClient
  readonly vault: Vault
  readonly loader: Loader

  constructor(readonly settings: Settings) {
    const { baseUrl, timeoutMs, maxEntries, store, allowedDomains, allowLocalUsers, catalog, issuers } =
      settings
    const onOrphan = (value: Held): void => {
      // Best effort, and traced like any call: nobody waits for it.
      if (value.issuedToUs) this.iam.revoke(value.token, this.deadline()).catch(() => undefined)
    }
    this.rules = digest(JSON.stringify({ allowedDomains, allowLocalUsers, catalog, issuers }))
    this.monitor = new Monitor(settings.onEvent)
    this.transport = new Transport(settings.agent, this.monitor)
    this.iam = new IamClient(settings, this.transport, this.monitor)
    this.vault = new Vault({
      baseUrl,
      timeoutMs,
      maxEntries,
      store,
      rules: this.rules,
      onError: (message) => this.monitor.storeError(message),
      onOrphan,
    })
    this.loader = new Loader(this.vault, { timeoutMs, onOrphan })
  }

  deadline(): Deadline {
    return new Deadline(this.settings.timeoutMs)
  }

  close(): void {
    this.vault.close()
    this.transport.close()
  }
}
