import type { ScopedTokenStrategy } from 'passport-scoped-token'
import { oidcSignIn, type OidcSignIn } from 'passport-scoped-token/oidc'
import { webSso } from 'passport-scoped-token/websso'
import type { Cloud } from './cloud'

export interface SignInMethod {
  label: string
  detail: string
  /** The path above its login, callback and logout routes. */
  path: string
  sso: OidcSignIn
}

/** Creates a router for each kind of sign-in that the cloud is set up for. A real app needs only one of the two. */
export function signInMethods(
  iam: ScopedTokenStrategy,
  { webSsoProtocol, oidc }: Cloud,
  identityProvider: string,
  appUrl: string,
): SignInMethod[] {
  const methods: SignInMethod[] = []
  const paths = { signInPath: '/', afterLogoutPath: '/?loggedOut' }
  if (webSsoProtocol) {
    const callbackUrl = `${appUrl}/auth/callback`
    methods.push({
      label: 'Sign in with WebSSO',
      detail: "For Keystone. It lasts as long as Keystone's token.",
      path: '/auth',
      sso: webSso(iam, { identityProvider, protocol: webSsoProtocol, callbackUrl, ...paths }),
    })
  }
  if (oidc) {
    const { issuer, clientId, clientSecret } = oidc
    methods.push({
      label: 'Sign in with OpenID Connect',
      detail: 'For Keystone and Open Telekom Cloud. It is renewed for up to eight hours.',
      path: '/oidc',
      sso: oidcSignIn(iam, {
        issuer,
        clientId,
        clientSecret,
        callbackUrl: `${appUrl}/oidc/callback`,
        ...paths,
        useRefreshTokens: true,
        maxSessionSeconds: 8 * 3600,
      }),
    })
  }
  return methods
}
