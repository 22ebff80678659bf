import type { ScopedAuthInfo } from 'passport-scoped-token'
import { AppError } from './errors'

export interface Server {
  id: string
  name: string
  status: string
}

/**
 * Calls the cloud's compute service as the user: the catalog has its address, and the scoped token opens it.
 * That service decides who may see the list, so the pages and the API need no role check for it.
 */
export async function listServers(authInfo: ScopedAuthInfo, region: string | undefined): Promise<Server[]> {
  const url = `${computeEndpoint(authInfo, region)}/servers/detail`
  const response = await fetch(url, {
    headers: { 'X-Auth-Token': authInfo.token },
    // fetch would send the token on to wherever a redirect points.
    redirect: 'error',
    signal: AbortSignal.timeout(10_000),
  }).catch(() => undefined)
  if (!response) throw new AppError(502, `The compute service at ${url} could not be reached.`)

  const body = (await response.json().catch(() => undefined)) as { servers?: Server[] } | null | undefined
  if (response.status === 403)
    throw new AppError(403, 'The compute service does not allow this for your roles.')
  if (!response.ok || !Array.isArray(body?.servers))
    throw new AppError(
      502,
      `The compute service at ${url} sent no list of servers (HTTP ${response.status}).`,
    )
  return body.servers.map(({ id, name, status }) => ({ id, name, status }))
}

function computeEndpoint(authInfo: ScopedAuthInfo, region: string | undefined): string {
  try {
    return authInfo.endpoint('compute', { region }).replace(/\/$/, '')
  } catch {
    throw new AppError(
      502,
      "This cloud's catalog has no compute service, or has one in each of several regions. In that case, set OS_REGION_NAME.",
    )
  }
}
