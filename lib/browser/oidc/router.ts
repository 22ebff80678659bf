import type { FederatedToken } from '../../core/sign-in'
import type { ScopedTokenStrategy } from '../../express/strategy'
import { StrayCallback } from '../failure'
import { beginLogin, endLogin, loginsOf } from '../logins'
import { createRouter, finishLogin, type BrowserSignIn } from '../router'
import { linkTo } from '../strategy-link'
import type { Visit } from '../visit'
import { parseOidcOptions, type OidcSignInOptions } from './options'
import { Provider } from './provider'

/**
 * Sign-in by OpenID Connect's code flow and `federate`, over the app's express-session. It needs openid-client,
 * and a strategy with `fromSession()` in its `tokenFrom`. The provider is first asked at the first login.
 * @throws TypeError that names a wrong option, or unless an entry of `idTokens` has this issuer and client id.
 */
export function oidcSignIn(strategy: ScopedTokenStrategy, options: OidcSignInOptions): BrowserSignIn {
  const link = linkTo(strategy, 'oidcSignIn')
  const settings = parseOidcOptions(options, link)
  const provider = new Provider(link, settings)

  async function login(visit: Visit): Promise<void> {
    visit.res.redirect(303, await provider.loginUrl(() => beginLogin(visit)))
  }

  async function callback(visit: Visit): Promise<void> {
    const { req, query } = visit
    const begun = (await loginsOf(visit)).find(({ id }) => id === query.get('state'))
    if (!begun) throw new StrayCallback()
    const getToken = async (): Promise<FederatedToken> =>
      link.federate(req, await provider.redeem(query, begun))
    // It ends last, so that someone who reloads a slow callback still gets to their page.
    await finishLogin(visit, begun, getToken).finally(() => endLogin(visit, begun.id))
    visit.res.redirect(303, visit.returnTo)
  }

  const logoutUrl = (): Promise<string> => provider.logoutUrl(settings.appOrigin + settings.afterLogoutPath)
  return createRouter(link, settings, { login, callback, ...(settings.logoutAtProvider && { logoutUrl }) })
}
