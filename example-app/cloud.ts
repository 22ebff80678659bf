import type { ScopedAuth, ScopedTokenOptions } from 'passport-scoped-token'
import { optionsFromEnvironment } from 'passport-scoped-token/config'

/** Which cloud the app talks to, and how users sign in there. */
export interface Cloud {
  options: Pick<ScopedTokenOptions, 'authUrl' | 'scope' | 'agent'>
  /** The id of the one domain whose users this app serves. */
  domainId: string | undefined
  /** The region whose compute service the app calls. */
  region: string | undefined
  /** The id under which the IAM knows the identity provider. */
  identityProvider: string | undefined
  /** Keystone's id for the protocol of its WebSSO. */
  webSsoProtocol: string | undefined
  oidc: { issuer: string; clientId: string; clientSecret: string | undefined; protocol: string } | undefined
  /** Only the demo can move a server. On a real cloud, the app checks the user's roles and changes nothing. */
  moveServer?: (serverId: string, source: ScopedAuth, target: ScopedAuth) => void
}

export function cloudFromEnvironment(env: NodeJS.ProcessEnv): Cloud {
  const options = optionsFromEnvironment(env)
  const { scope } = options
  if (!scope)
    throw new Error(
      'Set OS_PROJECT_ID or OS_DOMAIN_ID, or a scope in clouds.yaml, to choose the scope of /api/me.',
    )
  const domain = 'project' in scope ? scope.project.domain : scope.domain
  const { OIDC_ISSUER: issuer, OIDC_CLIENT_ID: clientId, OIDC_CLIENT_SECRET: clientSecret } = env
  return {
    options,
    domainId:
      env.OS_DOMAIN_ID ?? env.OS_PROJECT_DOMAIN_ID ?? (domain && 'id' in domain ? domain.id : undefined),
    region: env.OS_REGION_NAME,
    identityProvider: env.OS_IDENTITY_PROVIDER,
    webSsoProtocol: env.WEBSSO_PROTOCOL,
    oidc:
      issuer && clientId
        ? { issuer, clientId, clientSecret, protocol: env.OIDC_PROTOCOL ?? 'oidc' }
        : undefined,
  }
}
