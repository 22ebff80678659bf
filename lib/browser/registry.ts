/**
 * Finds a request's sign-ins, and the router that made each. `fromSession` needs that router for renewal. A logout
 * needs it because one session can hold sign-ins at several clouds.
 */

import type { Request } from 'express'
import { setSignInReader } from '../express/token-sources'
import type { RouterSettings } from './options'
import { sessionData } from './session'
import { SignIn } from './sign-in'
import { parseSignIn, retiredKey, type StoredSignIn } from './stored-sign-in'
import type { StrategyLink } from './strategy-link'

export interface RouterParts {
  link: StrategyLink
  settings: RouterSettings
  /** Opens a sign-in that has a record in the store. Only `oidcSignIn` makes those. */
  open?(req: Request, key: string, stored: StoredSignIn, recordId: string): SignIn
}

/** All that the routers remember about one request. */
interface RequestState {
  /** The routers that the request has passed. They win over a router of another app with the same id. */
  routers: RouterParts[]
  /** By their value in the session. */
  signIns: Map<unknown, SignIn>
  /** Set if a sign-in has failed at any router. Redirecting the request to sign-in would then cause a loop. */
  hasFailedSignIn?: boolean
}

const STATE = Symbol('sign-in routers')

export function stateOf(req: Request): RequestState {
  return ((req as { [STATE]?: RequestState })[STATE] ??= { routers: [], signIns: new Map() })
}

/** The newest router with each id. The references are weak, so that a strategy that the app has dropped is freed. */
const routers = new Map<string, WeakRef<RouterParts>>()
const freed = new FinalizationRegistry((id: string) => routers.get(id)?.deref() ?? routers.delete(id))

export function register(router: RouterParts): void {
  routers.set(router.settings.id, new WeakRef(router))
  freed.register(router, router.settings.id)
  if (router.open) setSignInReader(SIGN_IN_READER)
}

const SIGN_IN_READER = {
  token: (req: Request, key: string) => signInAt(req, key, key)?.token(),
  needsNewToken: (req: Request) => [...stateOf(req).signIns.values()].some((it) => it.needsNewToken),
}

/** One router for each id, starting with `self`. */
export function allRouters(req: Request, self: RouterParts): RouterParts[] {
  const otherIds = [...routers.keys()].filter((id) => id !== self.settings.id)
  return [self, ...otherIds.flatMap((id) => routerById(req, id) ?? [])]
}

/** The sign-in under this router's key, unless its token was refused. */
export function currentSignIn(req: Request, self: RouterParts): SignIn | undefined {
  const { sessionKey } = self.settings
  return signInAt(req, sessionKey, sessionKey, self)
}

/** The session's sign-ins under the keys of all routers, including those whose token was refused. */
export function signInsOf(req: Request, self: RouterParts): SignIn[] {
  const keys = new Set(allRouters(req, self).map(({ settings }) => settings.sessionKey))
  return [...keys].flatMap(
    (key) => signInAt(req, key, key, self) ?? signInAt(req, key, retiredKey(key), self) ?? [],
  )
}

/** A request has one object for each sign-in, so that it reads the sign-in's record only once. */
function signInAt(req: Request, key: string, field: string, self?: RouterParts): SignIn | undefined {
  const [value, { signIns }] = [sessionData(req)[field], stateOf(req)]
  const known = signIns.get(value)
  const stored = known ? undefined : parseSignIn(value)
  if (!stored) return known

  const named = stored.router === self?.settings.id ? self : routerById(req, stored.router)
  const router = named ?? (self && routerByKey(req, key, self))
  if (!router) return undefined
  const { recordId } = stored
  const tracked = recordId === undefined ? undefined : router.open?.(req, key, stored, recordId)
  if (tracked) signIns.set(value, tracked)
  return tracked ?? new SignIn(req, key, stored, router)
}

function routerById(req: Request, id = ''): RouterParts | undefined {
  return stateOf(req).routers.find(({ settings }) => settings.id === id) ?? routers.get(id)?.deref()
}

/** For a sign-in of an earlier release, which names no router. Returns undefined if its cloud is in doubt. */
function routerByKey(req: Request, key: string, self: RouterParts): RouterParts | undefined {
  if (key === self.settings.sessionKey) return self
  const candidates = allRouters(req, self).filter(
    ({ settings }) => settings.sessionKey === key && settings.appOrigin === self.settings.appOrigin,
  )
  return new Set(candidates.map(({ link }) => link.baseUrl)).size === 1 ? candidates[0] : undefined
}
