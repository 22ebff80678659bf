/** OpenID Connect Back-Channel Logout 1.0: the provider tells the app directly that a user has logged out. */

import { keysTimeout } from '../../id-tokens/key-fetcher'
import type { LogoutToken } from '../../id-tokens/logout-token'
import { hasReason, invalidToken } from '../../model/errors'
import { foreignClaims } from '../../model/token'
import { Deadline } from '../../util/deadline'
import { readFormField } from '../form'
import { allRouters } from '../registry'
import { leaveSessionAlone } from '../session'
import type { Visit } from '../visit'
import { Tracker } from './tracker'

/** The route that the provider posts a logout token to. */
export async function backchannelLogout(visit: Visit, self: Tracker): Promise<void> {
  const { req, res } = visit
  leaveSessionAlone(req)
  let token: LogoutToken
  try {
    token = await readToken(visit, self)
  } catch (error) {
    if (!hasReason(error, 'invalid_token')) throw error
    self.link.reportRefusal(error)
    res.status(400).json({ error: 'invalid_request', error_description: `${error.problem}.` })
    return
  }
  // A client has only one logout URI, but an app with several clouds has several routers for that client.
  const trackers = allRouters(req, self)
    .filter((it) => it instanceof Tracker)
    .filter((it) => it === self || (!it.jobs.isClosing && isSameClient(it, self)))
  await Promise.all(trackers.map((tracker) => tracker.logOutByToken(req, token)))
  res.status(200).end()
}

function isSameClient({ settings: one }: Tracker, { settings: other }: Tracker): boolean {
  const isSameIssuer = one.issuerClient.issuer.issuer === other.issuerClient.issuer.issuer
  return one.backchannelLogout && isSameIssuer && one.clientId === other.clientId
}

async function readToken({ req, res }: Visit, { link, settings }: Tracker): Promise<LogoutToken> {
  const token = (await readFormField(req, res, 'logout_token'))?.value
  const claims = typeof token === 'string' ? foreignClaims(token) : undefined
  if (typeof token !== 'string' || !claims)
    throw invalidToken('The form field logout_token holds no JWT', 'Post the logout token as a form')
  const deadline = new Deadline(link.timeoutMs, keysTimeout)
  return settings.issuerClient.verifyLogoutToken(token, claims, settings.clientId, deadline)
}
