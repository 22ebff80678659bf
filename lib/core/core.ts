import { Loader } from '../cache/loader'
import { Refusals } from '../cache/refusals'
import { TokenCache } from '../cache/token-cache'
import { IamClient } from '../iam/client'
import { Transport } from '../iam/transport'
import { issuerRules } from '../id-tokens/issuers'
import { IdTokenVerifier } from '../id-tokens/verifier'
import { Monitor } from '../model/monitor'
import { digest } from '../model/token'
import { Authenticator } from './authenticate'
import { Federation } from './federation'
import { HeldTokens } from './held-tokens'
import { Logout } from './logout'
import { Refresher } from './refresh'
import { Scoping } from './scoping'
import type { Settings } from './settings'
import { SignIn } from './sign-in'

/** The parts of one strategy that do not depend on Express. */
export interface Core {
  settings: Settings
  monitor: Monitor
  transport: Transport
  iam: IamClient
  cache: TokenCache
  verifier: IdTokenVerifier
  authenticator: Authenticator
  refresher: Refresher
  signIn: SignIn
  logout: Logout
  /** `close` first runs these functions and waits for them, so their work can still call the IAM and the provider. */
  beforeClose: Set<() => Promise<void> | void>
}

export function createCore(settings: Settings): Core {
  const { allowedDomains, allowLocalUsers, catalog, serviceType, timeoutMs } = settings
  const issuers = issuerRules(settings.issuers)
  // This hash is part of every entry's Redis key, so instances with other rules do not use each other's entries.
  // A new option must leave it unchanged while the option is unset, or releases could not share entries.
  // `serviceType` is part of it, so that an instance that does not enforce access rules never uses the entry of a
  // token that has them.
  const rulesHash = digest(JSON.stringify({ allowedDomains, allowLocalUsers, catalog, issuers, serviceType }))

  const monitor = new Monitor(settings.onEvent)
  const transport = new Transport(settings.agent, monitor)
  const iam = new IamClient(settings, transport, monitor)
  const verifier = new IdTokenVerifier(settings, transport)
  const cache = new TokenCache({ ...settings, rulesHash, monitor }, (lookupHashes) =>
    heldTokens.revokeAfterRemoteLogout(lookupHashes),
  )
  const heldTokens: HeldTokens = new HeldTokens(iam, cache, settings)
  const refusals = new Refusals(cache, rulesHash)
  const loader = new Loader(cache, refusals, timeoutMs, (entry) => heldTokens.revokeInBackground([entry]))
  const federation = new Federation(iam, cache, loader, verifier, settings)
  const scoping = new Scoping(iam, cache, refusals, settings)
  const authenticator = new Authenticator(cache, loader, federation, scoping, settings)

  return {
    settings,
    monitor,
    transport,
    iam,
    cache,
    verifier,
    authenticator,
    refresher: new Refresher(authenticator, cache),
    signIn: new SignIn(iam, federation, scoping, settings),
    logout: new Logout(iam, cache, refusals, federation, heldTokens, monitor, settings),
    beforeClose: new Set(),
  }
}

/** Lets the renewals and logouts in progress finish, and then releases the sockets, the timers and the cache. */
export async function closeCore({ beforeClose, logout, transport, cache }: Core): Promise<void> {
  const finishing = [...beforeClose].flatMap((finish) => finish() ?? [])
  if (finishing.length > 0) await Promise.allSettled(finishing)
  const logouts = logout.whenIdle()
  if (logouts) await logouts
  transport.close()
  await cache.close()
}
