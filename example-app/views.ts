import type { Response } from 'express'
import type { Named, ScopedTokenError, ScopedUser } from 'passport-scoped-token'
import type { SessionInfo } from 'passport-scoped-token/oidc'
import type { Server } from './compute'
import type { AppError } from './errors'
import { html, type Html } from './html'
import { nameOf, pathOf, type NamedScope } from './scopes'
import type { SignInMethod } from './sign-in-methods'

declare module 'express-serve-static-core' {
  interface Locals {
    signIn?: SessionInfo | null
    csrfToken: string
    attempt?: Attempt
  }
}

interface Page {
  title: string
  content: Html
}

/** What the user is trying to do, for the error page. */
interface Attempt {
  /** Completes the sentence "Could not …". */
  action: string
  /** The scope to link back to, if the user was admitted there. */
  scope?: NamedScope
}

export interface Action {
  id: string
  label: string
  /** The user needs any one of these roles. */
  roles: string[]
}

/** Sends a page whose header shows who is signed in. */
export function show(res: Response, { title, content }: Page): void {
  const { signIn } = res.locals
  const navigation = html`<nav>
    <span>Signed in as <b>${signIn?.user?.name}</b></span>
    <a href="/scopes">Switch project</a>
    <form method="post" action="/logout"><button>Log out</button></form>
  </nav>`
  const page = html`<!doctype html>
    <html lang="en">
      <meta charset="utf-8" />
      <meta name="viewport" content="width=device-width, initial-scale=1" />
      <title>${title}</title>
      <link rel="stylesheet" href="/style.css" />
      <script type="module" src="/app.js"></script>
      <header><b>Cloud console</b>${signIn ? navigation : undefined}</header>
      <main>
        <h1>${title}</h1>
        ${content}
      </main>
    </html>`
  res.send(page.text)
}

function cards(items: Html[]): Html {
  return html`<ul class="cards">
    ${items.map((item) => html`<li>${item}</li>`)}
  </ul>`
}

function linkCard(href: string, label: string, detail: string, more?: Html): Html {
  return html`<a class="card" href="${href}"><b>${label}</b><small>${detail}</small>${more}</a>`
}

function formCard(action: string, fields: Record<string, string>, label: string, detail: string): Html {
  const inputs = Object.entries(fields).map(
    ([name, value]) => html`<input type="hidden" name="${name}" value="${value}" />`,
  )
  return html`<form method="post" action="${action}">
    ${inputs}<button class="card"><b>${label}</b><small>${detail}</small></button>
  </form>`
}

function badges(roles: readonly string[]): Html {
  // Open Telekom Cloud adds dozens of op_gated_ roles, which grant nothing.
  const shown = roles.filter((role) => !role.startsWith('op_gated_')).sort()
  return html`<span class="roles">${shown.map((role) => html`<span class="badge">${role}</span> `)}</span>`
}

function backLink(scope?: NamedScope): Html {
  return scope
    ? html`<a href="${pathOf(scope)}">Back to ${nameOf(scope)}</a>`
    : html`<a href="/">Back to the start page</a>`
}

export function signInPage(methods: SignInMethod[], returnTo: string, hasLoggedOut: boolean): Page {
  const choices = methods.map(({ path, label, detail }) =>
    linkCard(`${path}/login?returnTo=${encodeURIComponent(returnTo)}`, label, detail),
  )
  const hint =
    methods.length > 0
      ? 'Your identity provider tells the cloud who you are.'
      : 'No sign-in is configured. Set WEBSSO_PROTOCOL, or OIDC_ISSUER and OIDC_CLIENT_ID.'
  const notice = html`<p class="notice" role="status">
    <b>You have logged out.</b> You may still be signed in at your identity provider.
  </p>`
  return {
    title: 'Sign in',
    content: html`${hasLoggedOut ? notice : undefined}
      <p>${hint}</p>
      ${cards(choices)}`,
  }
}

export function dashboardPage(
  scopes: { scope: NamedScope; roles: readonly string[]; problem?: string }[],
  page: number,
  pageCount: number,
): Page {
  const choices = scopes.map(({ scope, roles, problem }) => {
    const [kind, { name }] = 'project' in scope ? ['Project', scope.project] : ['Domain', scope.domain]
    return linkCard(
      pathOf(scope),
      name,
      kind,
      problem ? html`<small class="problem">${problem}</small>` : badges(roles),
    )
  })
  const pager = html`<p class="links">
    ${page > 1 ? html`<a href="?page=${String(page - 1)}">Previous</a>` : undefined}
    <span>Page ${String(page)} of ${String(pageCount)}</span>
    ${page < pageCount ? html`<a href="?page=${String(page + 1)}">Next</a>` : undefined}
  </p>`
  const hint =
    scopes.length > 0
      ? 'Your roles in each one decide what you can do there.'
      : 'You have no role anywhere yet. Ask an administrator for one.'
  const content = html`<p>${hint}</p>
    ${cards(choices)}${pageCount > 1 ? pager : undefined}`
  return { title: 'Pick a project or domain', content }
}

export function scopePage(user: ScopedUser, actions: Action[], csrf: string): Page {
  const { scope } = user
  const path = pathOf(scope)
  const choices = cards([
    linkCard(`${path}/servers`, 'List servers', 'Watch and move them'),
    ...actions.map(({ id, label, roles }) =>
      formCard(`${path}/${id}`, { csrf }, label, `Needs ${roles.join(' or ')}`),
    ),
  ])
  const content = html`<p>Your roles here: ${badges(user.roles)}</p>
    ${'project' in scope ? choices : html`<p>Servers belong to projects. <a href="/scopes">Pick one</a> to see them.</p>`}
    <h2>req.user</h2>
    <pre>${JSON.stringify(user, null, 2)}</pre>`
  return { title: nameOf(scope).replace(/^./, (letter) => letter.toUpperCase()), content }
}

export function serversPage({ id, scope }: ScopedUser, servers: Server[], movedId: unknown): Page {
  const moved = servers.find((server) => server.id === movedId)
  const content = html`<p>In <b>${nameOf(scope)}</b></p>
    <section data-stream="${pathOf(scope)}/servers/live?user=${encodeURIComponent(id)}">
      <p role="status"></p>
      <table>
        ${
          moved &&
          html`<caption class="notice">
            Moved ${moved.name} to ${nameOf(scope)}.
          </caption>`
        }
        <thead>
          <tr>
            <th>Name</th>
            <th>Status</th>
            <th>Action</th>
          </tr>
        </thead>
        <tbody>
          ${serverRows(scope, servers)}
        </tbody>
      </table>
      <a class="reload" href="">Reload the page</a>
    </section>
    <p>${backLink(scope)}</p>`
  return { title: 'Servers', content }
}

export function serverRows(scope: NamedScope, servers: Server[]): Html {
  const rows = servers.map(
    ({ id, name, status }) =>
      html`<tr>
        <td>${name}</td>
        <td><span class="badge" data-status="${status}">${status}</span></td>
        <td>
          <a href="${pathOf(scope)}/servers/${encodeURIComponent(id)}/move" aria-label="Move ${name}">Move</a>
        </td>
      </tr>`,
  )
  return rows.length > 0
    ? html`${rows}`
    : html`<tr>
        <td colspan="3">This project has no servers.</td>
      </tr>`
}

export function movePage(
  scope: NamedScope,
  server: Server,
  targets: Named[],
  roles: string[],
  csrf: string,
): Page {
  const choices = targets.map(({ id, name }) =>
    formCard('', { csrf, target: id }, name, 'Move it to this project'),
  )
  const hint =
    targets.length > 0
      ? `You need the role ${roles.join(' or ')} in both projects.`
      : 'You have no other project.'
  const content = html`<p><b>${server.name}</b> is in ${nameOf(scope)}. ${hint}</p>
    ${cards(choices)}
    <p>${backLink(scope)}</p>`
  return { title: 'Move a server', content }
}

export function allowedPage(scope: NamedScope, label: string): Page {
  const content = html`<p class="notice">
      <b>${label}: your roles allow this.</b> The example changes nothing in the cloud.
    </p>
    <p>${backLink(scope)}</p>`
  return { title: 'Allowed', content }
}

export function errorPage(
  error: AppError | ScopedTokenError,
  attempt: Attempt | undefined,
  canReload: boolean,
): Page {
  const { status, message } = error
  const content = html`<p class="notice refused" role="alert">
      ${attempt && html`<b>Could not ${attempt.action}.</b>`} ${message}
    </p>
    ${
      'code' in error
        ? html`<p>
            <small>Reason: <code>${error.code}</code> (${String(status)})</small>
          </p>`
        : undefined
    }
    <p class="links">
      ${backLink(attempt?.scope)} ${status >= 500 && canReload ? html`<a href="">Try again</a>` : undefined}
    </p>`
  return { title: status >= 500 ? 'Not available' : status === 404 ? 'Not found' : 'Refused', content }
}
