import { Router, type RequestHandler } from 'express'
import { allowInsecureRequests, discovery } from 'openid-client'
import { Strategy as OidcStrategy } from 'openid-client/passport'
import passport from 'passport'
import type { FederatedToken, ScopedTokenStrategy } from 'passport-scoped-token'
import type { WebSso } from 'passport-scoped-token/websso'
import type { Cloud } from './cloud'

/** The way in on OTC, which has no WebSSO for apps: log in at the provider, then trade its ID token. */
export async function oidcLogin(
  iam: ScopedTokenStrategy,
  sso: WebSso,
  { issuer, clientId, clientSecret }: NonNullable<Cloud['oidc']>,
  appUrl: string,
): Promise<Router> {
  const url = new URL(issuer)
  // eslint-disable-next-line @typescript-eslint/no-deprecated -- Plain http is for a provider on this machine only.
  const execute = ['127.0.0.1', 'localhost'].includes(url.hostname) ? [allowInsecureRequests] : []
  const config = await discovery(url, clientId, clientSecret, undefined, { execute })

  const options = { name: 'oidc', config, scope: 'openid profile', callbackURL: `${appUrl}/oidc/callback` }
  passport.use(
    new OidcStrategy(options, (tokens, done) => {
      iam.federate({ idToken: tokens.id_token ?? '' }).then((federated) => void done(null, federated), done)
    }),
  )
  const authenticate = passport.authenticate('oidc', {
    session: false,
    failureRedirect: '/',
  }) as RequestHandler

  return Router()
    .get('/oidc/login', authenticate)
    .get('/oidc/callback', authenticate, async (req, res) => {
      await sso.signIn(req, req.user as FederatedToken)
      res.redirect(303, '/scopes')
    })
}
