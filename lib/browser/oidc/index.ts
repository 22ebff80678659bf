export { oidcSignIn } from './router'
export type { BrowserSignIn as OidcSignIn } from '../router'
export type { OidcSignInOptions } from './options'
