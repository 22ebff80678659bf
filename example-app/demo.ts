/** A made-up cloud, for when no real one is configured. A real app needs nothing from this file. */

import { randomUUID } from 'node:crypto'
import { once } from 'node:events'
import type { AddressInfo } from 'node:net'
import express from 'express'
import { getScopedAuth, requireRole, ScopedTokenStrategy, type ScopedAuth } from 'passport-scoped-token'
import { startTestIam } from 'passport-scoped-token/testing'
import type { Cloud } from './cloud'

const MIGRATION_MS = 5000

const servers = [
  { name: 'web-1', status: 'ACTIVE', project: 'shop' },
  { name: 'web-2', status: 'ACTIVE', project: 'shop' },
  { name: 'database', status: 'SHUTOFF', project: 'shop' },
  { name: 'invoices', status: 'ACTIVE', project: 'billing' },
  { name: 'preview', status: 'ACTIVE', project: 'staging' },
].map((server) => ({ ...server, id: randomUUID(), movedAt: 0 }))

/** Returns the cloud's settings, and a token of the user demo-member. */
export async function startDemoCloud(appUrl: string): Promise<{ cloud: Cloud; token: string }> {
  const iam = await startTestIam()
  const acme = iam.addDomain('acme')
  const shop = iam.addProject('shop', acme)
  const billing = iam.addProject('billing', acme)
  const staging = iam.addProject('staging', acme)
  iam.addService('compute', await startComputeService(iam.url, acme.id))

  const admins = iam.addGroup('admins', acme)
  const staff = iam.addGroup('staff', acme)
  const auditors = iam.addGroup('auditors', acme)
  iam.grant(admins, acme, ['te_admin'])
  iam.grant(admins, shop, ['admin'])
  iam.grant(admins, billing, ['admin'])
  iam.grant(admins, staging, ['admin'])
  iam.grant(staff, shop, ['member'])
  iam.grant(staff, staging, ['member'])
  iam.grant(staff, billing, ['reader'])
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
      region: undefined,
      identityProvider,
      webSsoProtocol: 'saml',
      oidc: { issuer, clientId: audience, clientSecret: undefined, protocol },
      moveServer,
    },
  }
}

/** Like a real compute service, it checks the token at the IAM and lists the servers of the token's project. */
async function startComputeService(authUrl: string, domainId: string): Promise<string> {
  const iam = new ScopedTokenStrategy({ authUrl, allowedDomains: [domainId] })
  const server = express()
    .get('/v2.1/servers/detail', iam.requireScope('from-token'), requireRole('reader'), (req, res) => {
      const list = serversIn(getScopedAuth(req)).map(({ id, name, status, movedAt }) => ({
        id,
        name,
        status: Date.now() < movedAt + MIGRATION_MS ? 'MIGRATING' : status,
      }))
      res.json({ servers: list })
    })
    .listen(0, '127.0.0.1')
  await once(server, 'listening')
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}/v2.1`
}

function serversIn(auth: ScopedAuth): typeof servers {
  return servers.filter(({ project }) => project === projectOf(auth))
}

function projectOf({ user: { scope } }: ScopedAuth): string {
  return 'project' in scope ? scope.project.name : ''
}

function moveServer(serverId: string, source: ScopedAuth, target: ScopedAuth): void {
  const server = serversIn(source).find(({ id }) => id === serverId)
  if (server) Object.assign(server, { project: projectOf(target), movedAt: Date.now() })
}
