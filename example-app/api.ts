import { Router } from 'express'
import { getScopedAuth, requireAnyRole, requireRole, type ScopedTokenStrategy } from 'passport-scoped-token'
import type { Cloud } from './cloud'

export function apiRoutes(iam: ScopedTokenStrategy, { options, domainId }: Cloud): Router {
  const api = Router()

  // The project that the app is configured for.
  api.get('/me', iam.requireScope(options.scope), (req, res) => {
    res.json(req.user)
  })
  if (domainId === undefined) return api

  api.get('/billing', iam.requireScope({ domain: { id: domainId } }), requireRole('te_admin'), (req, res) => {
    res.json({ scope: getScopedAuth(req).user.scope, invoices: [] })
  })

  api.get(
    '/projects/:id/servers',
    iam.requireScope((req) => ({ project: { id: req.params.id } })),
    requireAnyRole(['member', 'te_admin']),
    (req, res) => {
      // A real app would call the compute API here, with getScopedAuth(req).authInfo.token.
      res.json({ scope: getScopedAuth(req).user.scope, servers: [] })
    },
  )
  return api
}
