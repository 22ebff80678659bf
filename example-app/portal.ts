import { Router, type Request, type RequestHandler, type Response } from 'express'
import {
  getScopedAuth,
  requireAnyRole,
  ScopedTokenError,
  type ScopedTokenStrategy,
} from 'passport-scoped-token'
import type { Cloud } from './cloud'
import { listServers, type Server } from './compute'
import { formField, requireCsrfToken } from './csrf'
import { AppError } from './errors'
import { streamServers } from './live'
import { byId, nameOf, pathOf } from './scopes'
import * as views from './views'

const OPERATORS = ['member', 'te_admin']
const ACTIONS: views.Action[] = [
  { id: 'restart', label: 'Restart a server', roles: OPERATORS },
  { id: 'delete', label: 'Delete a server', roles: ['admin', 'te_admin'] },
]
// Each scope on the dashboard costs one exchange at the IAM, and a user can have hundreds.
const SCOPES_PER_PAGE = 12
// With failWithError, a refusal goes to the site's error handlers instead of being sent as JSON.
const failWithError = true

/** The pages behind the sign-in. The session holds the unscoped token, and each page asks for the scopes that it needs. */
export function portal(iam: ScopedTokenStrategy, cloud: Cloud): Router {
  const pages = Router()
  const listScopes = async (req: Request): ReturnType<typeof iam.listScopes> =>
    iam.listScopes((await iam.tokenOf(req)) ?? '')

  /**
   * Admits a request in the scope that its path names, checks a form's CSRF token, and records what an error page
   * should say. Every route in a scope begins with it.
   */
  function admit(action: string): RequestHandler[] {
    return [
      (req, res, next) => {
        // The scope's name is not known until the IAM has admitted the user.
        const scope = req.params.project
          ? `project ${String(req.params.project)}`
          : `domain ${String(req.params.domain)}`
        res.locals.attempt = { action: `${action} ${scope}` }
        next()
      },
      iam.requireScope(
        ({ params }) =>
          params.project ? { project: { id: params.project } } : { domain: { id: params.domain } },
        { failWithError },
      ),
      (req, res, next) => {
        const { scope } = getScopedAuth(req).user
        res.locals.attempt = { action: `${action} ${nameOf(scope)}`, scope }
        next()
      },
      requireCsrfToken,
    ]
  }

  // The dashboard uses many scopes in one request. A scope that fails does not hide the others.
  pages.get('/scopes', async (req, res) => {
    res.locals.attempt = { action: 'list your projects' }
    const { projects, domains } = await listScopes(req)
    const scopes = [...projects.map((project) => ({ project })), ...domains.map((domain) => ({ domain }))]
    const pageCount = Math.ceil(scopes.length / SCOPES_PER_PAGE)
    // The IAM's order is not fixed, so a scope could otherwise be on two pages or on none.
    if (pageCount > 1) scopes.sort((a, b) => nameOf(a).localeCompare(nameOf(b)))
    const page = Math.max(1, Math.min(Math.trunc(Number(req.query.page)) || 1, pageCount))
    const cards = scopes.slice((page - 1) * SCOPES_PER_PAGE, page * SCOPES_PER_PAGE).map(async (scope) => {
      try {
        return { scope, roles: (await iam.authorize(req, byId(scope))).user.roles }
      } catch (error) {
        if (!(error instanceof ScopedTokenError) || error.status === 401) throw error
        return { scope, roles: [], problem: error.message }
      }
    })
    views.show(res, views.dashboardPage(await Promise.all(cards), page, pageCount))
  })

  for (const path of ['/projects/:project', '/domains/:domain']) {
    pages.get(path, ...admit('open'), (req, res) => {
      views.show(res, views.scopePage(getScopedAuth(req).user, ACTIONS, res.locals.csrfToken))
    })
    for (const { id, label, roles } of ACTIONS) {
      pages.get(`${path}/${id}`, ...admit('open'), goToScope)
      pages.post(
        `${path}/${id}`,
        ...admit(`${id} a server in`),
        requireAnyRole(roles, { failWithError }),
        (req, res) => {
          views.show(res, views.allowedPage(getScopedAuth(req).user.scope, label))
        },
      )
    }
  }

  // Servers belong to projects, which a domain's page explains.
  pages.get('/domains/:domain/servers', ...admit('open'), goToScope)
  pages.get('/projects/:project/servers', ...admit('list the servers of'), async (req, res) => {
    const { user, authInfo } = getScopedAuth(req)
    views.show(res, views.serversPage(user, await listServers(authInfo, cloud.region), req.query.moved))
  })
  pages.get(
    '/projects/:project/servers/live',
    ...admit('watch the servers of'),
    streamServers(iam, cloud.region),
  )

  /** Looks in the project's own list, so that a role in one project cannot move a server of another. */
  async function findServer(req: Request): Promise<Server> {
    const servers = await listServers(getScopedAuth(req).authInfo, cloud.region)
    const server = servers.find(({ id }) => id === req.params.server)
    if (!server) throw new AppError(404, 'The project has no such server. It may have been moved.')
    return server
  }

  // A move uses two scopes in one request: requireScope admits the source, and authorize admits the target.
  pages
    .route('/projects/:project/servers/:server/move')
    .all(...admit('move a server out of'), requireAnyRole(OPERATORS, { failWithError }))
    .get(async (req, res) => {
      const { scope } = getScopedAuth(req).user
      const [server, { projects }] = await Promise.all([findServer(req), listScopes(req)])
      const targets = projects.filter(({ id }) => id !== req.params.project)
      views.show(res, views.movePage(scope, server, targets, OPERATORS, res.locals.csrfToken))
    })
    .post(async (req, res) => {
      const [source, server, id] = [getScopedAuth(req), await findServer(req), formField(req.body, 'target')]
      if (!id || id === req.params.project) throw new AppError(400, 'Choose another project as the target.')
      const { scope } = source.user
      const move = `move ${server.name} from ${nameOf(scope)} to`

      res.locals.attempt = { action: `${move} project ${id}`, scope }
      const target = await iam.authorize(req, { project: { id } })
      res.locals.attempt = { action: `${move} ${nameOf(target.user.scope)}`, scope }
      // authorize admits a user who has any role at all, and guards see only req.user.
      if (!target.user.roles.some((role) => OPERATORS.includes(role.toLowerCase())))
        throw new ScopedTokenError(
          'missing_role',
          `You need one of the roles ${OPERATORS.join(', ')} in both projects.`,
        )

      if (cloud.moveServer) {
        cloud.moveServer(server.id, source, target)
        res.redirect(303, `${pathOf(target.user.scope)}/servers?moved=${encodeURIComponent(server.id)}`)
      } else views.show(res, views.allowedPage(scope, `Move ${server.name} to ${nameOf(target.user.scope)}`))
    })

  return pages
}

function goToScope(req: Request, res: Response): void {
  res.redirect(303, pathOf(getScopedAuth(req).user.scope))
}
