// These cases differ from openstacksdk 0.101 on purpose:
// - Without OS_CLOUD, it uses the only cloud of a file. We read no file, and throw unless OS_AUTH_URL is set.
// - If a variable names a file that does not exist, it searches the folders. We throw.
// - Of two different values for a key or a cloud, it uses the last. We throw.
// - It sends a project name without a domain to the IAM, and can skip TLS verification. We throw.
// - With OS_CLOUD, it leaves OS_REGION_NAME to the `openstack` command. We use that variable.
// - That command prefers OS_PROJECT_ID and OS_CACERT to an entry's project name and CA. We prefer the entry.
// - It fills in {region_name} only in an auth_url under `auth`. We also do so beside it, and in OS_AUTH_URL.
// - It fetches a profile that is a URL, reads an unquoted 0123 as the number 83, and takes system_scope or
//   trust_id as the scope. We do none of these.

import type { Agent } from 'node:https'
import { isRecord, invalidOption } from '../util/checks'
import type { Scope } from '../model/scope'
import { settingsFromCloud } from './clouds'
import { scopeOf } from './scope'
import { homeOf } from './search'
import { configError, type Settings } from './settings'
import { agentOf } from './tls'
import { settingsFromVariables, variable } from './variables'

/** The strategy options that {@link optionsFromEnvironment} returns. */
export interface EnvironmentOptions {
  /** The address of the IAM, from `auth_url` or the cloud's profile. */
  authUrl: string
  /** The configured project or domain. Absent if the settings name neither. */
  scope?: Scope
  /** An agent that trusts only the configured CA. Absent if there is no `cacert`. */
  agent?: Agent
}

/**
 * Reads the settings that the `openstack` command uses, and returns them as options for the strategy. If
 * `OS_CLOUD` is set, they come from that entry of clouds.yaml, and `OS_` variables fill in what the entry lacks.
 * Otherwise they come from the variables alone. Files are read synchronously, and credentials are never taken.
 *
 * @param env The variables to read. Default: `process.env`.
 * @throws If no IAM is configured, if a file or a value is invalid, or if the settings turn TLS verification off.
 * @example
 * ```ts
 * import { ScopedTokenStrategy } from 'passport-scoped-token'
 * import { optionsFromEnvironment } from 'passport-scoped-token/config'
 *
 * declare const domainId: string
 *
 * export const iam = new ScopedTokenStrategy({ ...optionsFromEnvironment(), allowedDomains: [domainId] })
 * ```
 */
export function optionsFromEnvironment(
  env: Readonly<Record<string, string | undefined>> = process.env,
): EnvironmentOptions {
  if (!isRecord(env)) throw invalidOption('env', 'an object of environment variables')
  const cloud = variable(env, 'OS_CLOUD')
  const settings = cloud === undefined ? settingsFromVariables(env) : settingsFromCloud(cloud, env)

  const authUrl = authUrlOf(settings, cloud === undefined ? 'OS_AUTH_URL or OS_CLOUD' : 'auth_url or profile')
  const scope = scopeOf(settings, authUrl)
  // Node refuses to send a plain http request through an https agent.
  const agent = /^http:/i.test(authUrl) ? undefined : agentOf(settings, homeOf(env))
  return { authUrl, ...(scope && { scope }), ...(agent && { agent }) }
}

function authUrlOf(settings: Settings, keysToSet: string): string {
  const template = settings.get('auth_url')
  if (template === undefined) throw configError(settings.origin, `no IAM is configured; set ${keysToSet}`)

  const [urlKey, regionKey] = [settings.nameOf('auth_url'), settings.nameOf('region_name')]
  return template.replace(/\{[^{}]*\}/g, (placeholder) => {
    if (placeholder !== '{region_name}') {
      throw configError(
        settings.origin,
        `${urlKey} may hold no placeholder but {region_name}; write the value out`,
      )
    }
    const region = settings.get('region_name') ?? ''
    if (/^[\w.-]+$/.test(region)) return region
    throw configError(settings.origin, `${urlKey} needs ${regionKey} to be a name such as eu-de`)
  })
}
