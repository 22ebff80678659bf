import { escapeHtml } from '../browser/page'
import type { TestUser } from './types'
import type { Reply } from './wire'

function page(content: string): Reply {
  const html = `<!DOCTYPE html><html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1"><title>Test identity provider</title>
<style>
body { font: 1rem/1.5 system-ui, sans-serif; max-width: 26rem; margin: 3rem auto; padding: 0 1rem }
button { display: block; width: 100%; margin: 0.5rem 0; padding: 0.75rem; font: inherit; text-align: left }
</style>
<main><h1>Test identity provider</h1>${content}</main></html>`
  return { status: 200, html }
}

export function accountPicker(accounts: TestUser[]): Reply {
  const buttons = accounts.map(({ name, domain, groups = [] }, index) => {
    const detail = `${groups.map((group) => group.name).join(', ') || 'no group'} at ${domain.name}`
    return `<button name="account" value="${index}"><b>${escapeHtml(name)}</b> (${escapeHtml(detail)})</button>`
  })
  if (accounts.length === 0) return page('<p>There is no account yet. Call addAccount.</p>')
  return page(
    `<p>For tests and demos only: no account has a password.</p><form method="post">${buttons.join('')}</form>`,
  )
}

export function untrustedCallback(url: string): Reply {
  const text = `The callback ${url} is not trusted. Pass it to trustCallback, or to the command's --callback.`
  return { ...page(`<p>${escapeHtml(text)}</p>`), status: 401 }
}

/** The last page of Keystone's WebSSO, which posts the token to the app. */
export function tokenPost(callbackUrl: string, token: string): Reply {
  return page(`<form method="post" action="${escapeHtml(callbackUrl)}">
<input type="hidden" name="token" value="${escapeHtml(token)}"><noscript><button>Continue</button></noscript>
</form><script>document.forms[0].submit()</script>`)
}
