import { Router, type ErrorRequestHandler } from 'express'
import { getScopedAuth, requireRole, type ScopedTokenStrategy } from 'passport-scoped-token'
import type { Cloud } from './cloud'
import { listServers } from './compute'
import { publicError } from './errors'

export function apiRoutes(iam: ScopedTokenStrategy, { options, domainId, region }: Cloud): Router {
  const api = Router()

  // A fixed scope: the project or domain that the app is configured for.
  api.get('/me', iam.requireScope(options.scope), (req, res) => {
    res.json(req.user)
  })
  if (domainId === undefined) return api

  // A domain scope, and a role that the user must have on that domain.
  api.get('/billing', iam.requireScope({ domain: { id: domainId } }), requireRole('te_admin'), (req, res) => {
    res.json({ scope: getScopedAuth(req).user.scope, invoices: [] })
  })

  // A scope from the URL, whose scoped token is then used at another service.
  const inProject = iam.requireScope((req) => ({ project: { id: req.params.id } }))
  api.get('/projects/:id/servers', inProject, async (req, res) => {
    const { user, authInfo } = getScopedAuth(req)
    res.json({ scope: user.scope, servers: await listServers(authInfo, region) })
  })
  return api
}

/** Without an error handler, Express responds with a page of its own, which can hold a stack trace. */
export const sendJsonError: ErrorRequestHandler = (error: unknown, _req, res, next) => {
  const { status, message } = publicError(error)
  if (res.headersSent) next(error)
  else res.status(status).json({ error: { code: status, message } })
}
