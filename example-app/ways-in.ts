import type { ScopedTokenStrategy } from 'passport-scoped-token'
import { oidcSignIn, type OidcSignIn } from 'passport-scoped-token/oidc'
import { webSso } from 'passport-scoped-token/websso'
import type { Cloud } from './cloud'

export interface WayIn {
  label: string
  detail: string
  /** Where its login, callback and logout are. */
  path: string
  sso: OidcSignIn
}

/** The sign-ins that this cloud is set up for. A real app needs just one of the two. */
export function waysIn(
  iam: ScopedTokenStrategy,
  { webSsoProtocol, oidc }: Cloud,
  identityProvider: string,
  appUrl: string,
): WayIn[] {
  const ways: WayIn[] = []
  if (webSsoProtocol) {
    const callbackUrl = `${appUrl}/auth/callback`
    const sso = webSso(iam, { identityProvider, protocol: webSsoProtocol, callbackUrl, signInPath: '/' })
    ways.push({
      label: 'Sign in with WebSSO',
      detail: 'The way in on OpenStack Keystone',
      path: '/auth',
      sso,
    })
  }
  if (oidc) {
    const { issuer, clientId, clientSecret } = oidc
    const callbackUrl = `${appUrl}/oidc/callback`
    const sso = oidcSignIn(iam, { issuer, clientId, clientSecret, callbackUrl, signInPath: '/' })
    ways.push({
      label: 'Sign in with OpenID Connect',
      detail: 'The way in on Open Telekom Cloud',
      path: '/oidc',
      sso,
    })
  }
  return ways
}
