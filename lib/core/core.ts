import { Loader } from '../cache/loader'
import { TokenCache } from '../cache/token-cache'
import { IamClient } from '../iam/client'
import { Transport } from '../iam/transport'
import { Deadline } from '../model/deadline'
import { Monitor } from '../model/monitor'
import { digest } from '../model/token'
import { issuerRules } from '../oidc/issuers'
import { IdTokenVerifier } from '../oidc/verifier'
import { Authenticator } from './authenticate'
import { Federation } from './federation'
import { Logout } from './logout'
import { Refresher } from './refresh'
import { revokeEntries } from './revoke-entries'
import type { Settings } from './settings'
import { SignIn } from './sign-in'

/** The parts of one strategy that know nothing of Express. */
export interface Core {
  settings: Settings
  monitor: Monitor
  transport: Transport
  iam: IamClient
  cache: TokenCache
  authenticator: Authenticator
  refresher: Refresher
  signIn: SignIn
  logout: Logout
}

export function createCore(settings: Settings): Core {
  const { allowedDomains, allowLocalUsers, catalog, serviceType, timeoutMs } = settings
  const issuers = issuerRules(settings.issuers)
  // It names shared entries. An unset option leaves it as it is, and an instance without one takes no verdict that needs it.
  const rules = digest(JSON.stringify({ allowedDomains, allowLocalUsers, catalog, issuers, serviceType }))

  const monitor = new Monitor(settings.onEvent)
  const transport = new Transport(settings.agent, monitor)
  const iam = new IamClient(settings, transport, monitor)
  const cache = new TokenCache({ ...settings, rules, monitor })
  const loader = new Loader(cache, { timeoutMs, rules })
  const federation = new Federation(iam, cache, loader, new IdTokenVerifier(settings, transport), settings)
  const authenticator = new Authenticator(iam, cache, loader, federation, settings)

  cache.on('unwanted', (entries) => {
    const context = {
      priority: 'logout',
      client: 'clean-up',
      fingerprint: '',
      deadline: new Deadline(timeoutMs),
    } as const
    const issued = entries.filter(({ value }) => value.issuedToUs)
    // Best effort, and traced like any call: nobody waits for it.
    revokeEntries(issued, context, iam, cache, settings).catch(() => undefined)
  })

  return {
    settings,
    monitor,
    transport,
    iam,
    cache,
    authenticator,
    refresher: new Refresher(authenticator, cache),
    signIn: new SignIn(iam, authenticator, federation, settings),
    logout: new Logout(iam, cache, loader, federation, monitor, settings),
  }
}
