import type { ScopedTokenError, ScopedUser, ScopeList } from 'passport-scoped-token'
import { html, type Html } from './html'
import type { WayIn } from './ways-in'

export interface Action {
  id: string
  label: string
  /** Any one of these allows it. */
  roles: string[]
}

const NAVIGATION = html`<nav>
  <a href="/scopes">Switch project</a>
  <form method="post" action="/logout"><button>Log out</button></form>
</nav>`

function page(title: string, content: Html, navigation = NAVIGATION): string {
  return html`<!doctype html>
    <html lang="en">
      <meta charset="utf-8" />
      <meta name="viewport" content="width=device-width, initial-scale=1" />
      <title>${title}</title>
      <link rel="stylesheet" href="/style.css" />
      <header><b>Cloud console</b>${navigation}</header>
      <main>
        <h1>${title}</h1>
        ${content}
      </main>
    </html>`.text
}

function choice(href: string, label: string, detail: string): Html {
  return html`<li>
    <a class="choice" href="${href}"><b>${label}</b><small>${detail}</small></a>
  </li>`
}

function nameOfScope({ scope }: ScopedUser): string {
  return 'project' in scope ? `Project ${scope.project.name}` : `Domain ${scope.domain.name}`
}

export function signInPage(ways: WayIn[], returnTo: string): string {
  const choices = ways.map(({ path, label, detail }) =>
    choice(`${path}/login?returnTo=${encodeURIComponent(returnTo)}`, label, detail),
  )
  const hint =
    ways.length > 0
      ? 'Your identity provider tells the cloud who you are.'
      : 'Set WEBSSO_PROTOCOL or OIDC_ISSUER.'
  return page(
    'Sign in',
    html`<p>${hint}</p>
      <ul>
        ${choices}
      </ul>`,
    html``,
  )
}

export function scopesPage({ projects, domains }: ScopeList): string {
  const choices = [
    ...projects.map(({ id, name }) => choice(`/projects/${encodeURIComponent(id)}`, name, 'Project')),
    ...domains.map(({ id, name }) => choice(`/domains/${encodeURIComponent(id)}`, name, 'Domain')),
  ]
  const content =
    choices.length > 0
      ? html`<ul>
          ${choices}
        </ul>`
      : html`<p>You have no role anywhere yet. Ask an administrator for one.</p>`
  return page('Pick a project or domain', content)
}

export function scopePage(user: ScopedUser, path: string, actions: Action[]): string {
  const buttons = actions.map(
    ({ id, label, roles }) =>
      html`<li>
        <form method="post" action="${path}/${id}">
          <button class="choice"><b>${label}</b><small>Needs ${roles.join(' or ')}</small></button>
        </form>
      </li>`,
  )
  return page(
    nameOfScope(user),
    html`<p>You are <b>${user.name}</b>. Your roles here: <b>${user.roles.join(', ')}</b>.</p>
      <ul class="row">
        ${buttons}
      </ul>
      <h2>req.user</h2>
      <pre>${JSON.stringify(user, null, 2)}</pre>`,
  )
}

export function actionDonePage(user: ScopedUser, path: string, action: Action): string {
  return page(
    'Allowed',
    html`<p class="allowed">
        ${action.label}: your roles allow this. The example changes nothing in the cloud.
      </p>
      <p><a href="${path}">Back to ${nameOfScope(user)}</a></p>`,
  )
}

export function refusalPage({ status, code, message }: ScopedTokenError): string {
  return page(
    status < 500 ? 'Refused' : 'Not available',
    html`<p class="refused" role="alert">${message}</p>
      <p>Reason: <code>${code}</code> (${String(status)})</p>`,
  )
}
