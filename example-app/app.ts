import express, { type Express } from 'express'
import { fromBearer, fromHeader, fromSession, ScopedTokenStrategy } from 'passport-scoped-token'
import { apiRoutes, sendJsonError } from './api'
import type { Cloud } from './cloud'
import { notFound } from './errors'
import { site } from './site'

export function createApp(cloud: Cloud, appUrl: string): Express {
  const { domainId, identityProvider, oidc } = cloud
  const iam = new ScopedTokenStrategy({
    ...cloud.options,
    allowedDomains: domainId ? [domainId] : undefined,
    // The catalog has the address of the compute service.
    catalog: true,
    // A logout revokes the token of every scope that the dashboard has shown, and all of that must fit into this time.
    timeoutMs: 15_000,
    tokenFrom: [fromHeader(), fromBearer(), fromSession()],
    idTokens:
      oidc && identityProvider
        ? [{ issuer: oidc.issuer, audience: oidc.clientId, identityProvider, protocol: oidc.protocol }]
        : undefined,
  })

  const app = express().disable('x-powered-by')
  // A proxy on this machine may end TLS. The session cookie is then marked Secure.
  app.set('trust proxy', 'loopback')
  // The API is mounted before the session middleware, so it takes tokens only from headers.
  app.use('/api', apiRoutes(iam, cloud), notFound, sendJsonError)
  if (domainId && identityProvider) app.use(site(iam, cloud, identityProvider, appUrl))
  return app.use(notFound, sendJsonError)
}
