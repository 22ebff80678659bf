import type { Request } from 'express'
import type { ScopedTokenStrategy } from '../../express/strategy'
import { badResponse } from '../../model/errors'
import { digest } from '../../model/token'
import { StrayCallback } from '../failure'
import { beginLogin, endLogin, findLogin, loginsOf, type SecretLogin } from '../logins'
import { createRouter, finishLogin } from '../router'
import type { NewSignIn } from '../start-session'
import { linkTo } from '../strategy-link'
import type { BrowserSignIn } from '../types'
import type { Visit } from '../visit'
import { backchannelLogout } from './backchannel'
import { parseOidcOptions, type OidcSignInOptions } from './options'
import { Provider } from './provider'
import { Tracker } from './tracker'

/**
 * Signs browsers in at an OpenID Connect provider, federates the ID token, and keeps the unscoped token in the
 * app's express-session. It needs the package openid-client, and `fromSession()` in the strategy's `tokenFrom`.
 * The provider is not contacted until it is needed, so the app can start while the provider is down.
 *
 * @throws TypeError that names a wrong option, or if no entry of `idTokens` has this issuer and client id.
 * @example
 * ```ts
 * import { fromSession, ScopedTokenStrategy } from 'passport-scoped-token'
 * import { oidcSignIn } from 'passport-scoped-token/oidc'
 *
 * const issuer = 'https://login.example.com'
 * const iam = new ScopedTokenStrategy({
 *   authUrl: 'https://keystone.example.com/v3',
 *   tokenFrom: fromSession(),
 *   idTokens: [{ issuer, audience: 'console', identityProvider: 'ACME', protocol: 'openid' }],
 * })
 * export const sso = oidcSignIn(iam, {
 *   issuer,
 *   clientId: 'console',
 *   clientSecret: process.env.CLIENT_SECRET,
 *   callbackUrl: 'https://app.example.com/auth/callback',
 *   useRefreshTokens: true,
 * })
 * ```
 */
export function oidcSignIn(strategy: ScopedTokenStrategy, options: OidcSignInOptions): BrowserSignIn {
  const link = linkTo(strategy, 'oidcSignIn')
  const settings = parseOidcOptions(options, link)
  const provider = new Provider(link, settings)
  const tracker = new Tracker(link, settings, provider)

  async function login(visit: Visit): Promise<void> {
    visit.res.redirect(303, await provider.loginUrl(visit.req, (maxAge) => beginLogin(visit, maxAge)))
  }

  async function callback(visit: Visit): Promise<void> {
    const state = visit.query.get('state') ?? ''
    const begun = (await loginsOf(visit)).find(({ id }) => id === state)
    if (!begun) {
      // A script, a mail program or another browser may have begun this login. The retry goes to the same page.
      visit.returnTo = (await findLogin(visit, state))?.returnTo
      throw new StrayCallback()
    }
    // The login ends last, so that a user who reloads a slow callback still reaches the right page.
    await finishLogin(visit, tracker, begun, () => complete(visit, begun)).finally(() =>
      endLogin(visit, begun.id),
    )
    visit.res.redirect(303, visit.returnTo)
  }

  async function complete({ req, query }: Visit, begun: SecretLogin): Promise<NewSignIn> {
    const tokens = await provider.redeem(req, query, begun)
    const { identity } = tokens
    if (!identity) throw badResponse('The identity provider sent no ID token', 'the option scope')
    const { idToken, sub } = identity
    const federated = await link.federate(req, idToken)
    return {
      federated,
      subject: digest(`${settings.issuerClient.issuer.issuer} ${sub}`),
      idToken: settings.idTokenHint ? idToken : undefined,
      track: settings.tracksSignIns
        ? (earlier) => tracker.create(req, [federated, earlier], identity, tokens)
        : undefined,
    }
  }

  /** URLs end up in logs and in the browser's history, so the ID token is denied before it goes into one. */
  function logoutUrl(req: Request, idToken: string | undefined): Promise<string> | undefined {
    const hint = settings.idTokenHint ? idToken : undefined
    // A provider that needs the hint would show its error page, so the logout ends on the app.
    if (settings.idTokenHint && !hint) return undefined
    const denying = hint ? link.deny(req, hint) : undefined
    return Promise.all([settings.logoutParams(req), denying]).then(([more]) => provider.logoutUrl(hint, more))
  }

  return createRouter(tracker, {
    login,
    callback,
    backchannelLogout: settings.backchannelLogout ? (visit) => backchannelLogout(visit, tracker) : undefined,
    logoutUrl: settings.logoutAtProvider ? logoutUrl : undefined,
  })
}
