import { knownOptions, mistake, text, textList } from '../model/checks'
import { parseSafeUrl } from '../model/url'

/** An OpenID Connect provider whose ID tokens the IAM accepts. */
export interface IdTokenIssuer {
  /** Must equal the token's `iss`, to the letter. */
  issuer: string
  /** The token's `aud` must include it, or one of them. */
  audience: string | readonly string[]
  /** The id under which the IAM knows this provider. */
  identityProvider: string
  /** The id of the protocol at the IAM: `oidc` on OTC, often `openid` on Keystone. */
  protocol: string
  /** Where the keys are. Default: what the issuer's discovery document says. */
  jwksUri?: string
}

/** @internal */
export function parseIssuers(value: unknown, allowInsecureHttp: boolean): IdTokenIssuer[] {
  if (value === undefined) return []
  if (!Array.isArray(value) || value.length === 0) throw mistake('idTokens', 'a non-empty array')
  return Array.from(value, (item: unknown, index) => {
    const name = `idTokens[${index}]`
    const given = knownOptions(item, name, ['issuer', 'audience', 'identityProvider', 'protocol', 'jwksUri'])
    const issuer = text(given.issuer, `${name}.issuer`)
    if (given.jwksUri === undefined) parseSafeUrl(issuer, `${name}.issuer`, allowInsecureHttp)
    const audienceName = `${name}.audience`
    return {
      issuer,
      audience: Array.isArray(given.audience)
        ? textList(given.audience, audienceName)
        : text(given.audience, audienceName),
      identityProvider: text(given.identityProvider, `${name}.identityProvider`),
      protocol: text(given.protocol, `${name}.protocol`),
      jwksUri:
        given.jwksUri === undefined
          ? undefined
          : parseSafeUrl(given.jwksUri, `${name}.jwksUri`, allowInsecureHttp).href,
    }
  })
}
