import { startTestIam } from 'passport-scoped-token/testing'
import type { Cloud } from './cloud'

/** A made-up cloud for when none is configured, and the token of one of its users. Leave this out of a real app. */
export async function startDemoCloud(appUrl: string): Promise<{ cloud: Cloud; token: string }> {
  const iam = await startTestIam()
  const acme = iam.addDomain('acme')
  const shop = iam.addProject('shop', acme)
  const billing = iam.addProject('billing', acme)
  const markup = iam.addProject('<img src=x onerror=alert(1)>', acme)

  const admins = iam.addGroup('admins', acme)
  const staff = iam.addGroup('staff', acme)
  const auditors = iam.addGroup('auditors', acme)
  iam.grant(admins, acme, ['te_admin'])
  iam.grant(admins, shop, ['admin'])
  iam.grant(admins, billing, ['admin'])
  iam.grant(staff, shop, ['member'])
  iam.grant(staff, billing, ['reader'])
  iam.grant(staff, markup, ['member'])
  iam.grant(auditors, billing, ['reader'])

  const member = { name: 'demo-member', domain: acme, groups: [staff] }
  iam.addAccount({ name: 'demo-admin', domain: acme, groups: [admins] })
  iam.addAccount(member)
  iam.addAccount({ name: 'demo-auditor', domain: acme, groups: [auditors] })
  iam.addAccount({ name: 'demo-guest', domain: acme })
  iam.trustCallback(`${appUrl}/auth/callback`)
  iam.trustCallback(`${appUrl}/oidc/callback`)

  const { issuer, audience, identityProvider, protocol } = iam.issuer
  return {
    token: iam.mintToken(member, { expiresInSeconds: 86_400 }),
    cloud: {
      options: { authUrl: iam.url, scope: { project: { id: shop.id } } },
      domainId: acme.id,
      identityProvider,
      webSsoProtocol: 'saml',
      oidc: { issuer, clientId: audience, clientSecret: undefined, protocol },
    },
  }
}
