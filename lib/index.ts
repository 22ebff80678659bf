export { ScopedTokenStrategy, ScopedTokenStrategy as Strategy } from './express/strategy'
export { getScopedAuth } from './express/direct-calls'
export {
  requireAllRoles,
  requireAnyRole,
  requireGroup,
  requireIdentityProvider,
  requireRole,
  requireUser,
} from './express/guards'
export { answerRefusals } from './express/answer-refusals'
export { fromBearer, fromCookie, fromHeader, fromSession } from './express/token-sources'
export { ScopedTokenError } from './model/errors'

export type { CacheStore } from './cache/store'
export type { ScopedAuth, ScopedAuthInfo } from './core/auth-info'
export type { ServiceTokenOptions } from './core/service-tokens'
export type { CacheOptions } from './core/settings'
export type { FederatedToken, FederationInput } from './core/sign-in'
export type { GuardOptions } from './express/guard'
export type { RequireScopeOptions, ScopedTokenOptions } from './express/options'
export type { Middleware, RefusalHandler } from './express/refuse'
export type { RouteOptions, RouteScope } from './express/route'
export type { TokenSource } from './express/token-sources'
export type { VerifyFunction, VerifyFunctionWithRequest } from './express/verify'
export type { ScopeList } from './iam/scope-list'
export type { IdTokenIssuer } from './id-tokens/issuers'
export type { CatalogEndpoint, CatalogService, EndpointFilter } from './model/catalog'
export type { Reason } from './model/errors'
export type { ScopedTokenEvent, ScopedTokenStats } from './model/events'
export type { DomainRef, RequestedScope, Scope } from './model/scope'
export type { EventUser, GrantedScope, Named, ScopedUser, SystemScope } from './model/user'
