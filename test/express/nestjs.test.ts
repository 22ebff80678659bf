import 'reflect-metadata'
import {
  Controller,
  ForbiddenException,
  Get,
  HttpException,
  Injectable,
  Module,
  Req,
  UseGuards,
} from '@nestjs/common'
import { NestFactory } from '@nestjs/core'
import { AuthGuard, PassportStrategy } from '@nestjs/passport'
import { ScopedTokenError, ScopedTokenStrategy } from 'passport-scoped-token'
import supertest from 'supertest'
import { listen, onCleanup, startWorld } from '../support/harness'
import { runRecipe } from '../support/recipes'

// NestJS 11 runs on Express 5 alone, whatever EXPRESS_MAJOR says.
jest.mock('express', () => jest.requireActual('express/index.js'))

function ScopeGuard(tokenScope) {
  return class extends AuthGuard('scoped-token') {
    getAuthenticateOptions() {
      return { tokenScope }
    }

    handleRequest(error, user, challenge, _context, status = 401) {
      if (error instanceof ScopedTokenError) throw new HttpException(error.message, error.status)
      if (error) throw error
      if (!user) throw new HttpException(challenge, status)
      return user
    }
  }
}

test('the strategy works as a NestJS PassportStrategy, with validate and a scope per route', async () => {
  const world = await startWorld()

  @Injectable()
  class CloudStrategy extends PassportStrategy(ScopedTokenStrategy) {
    constructor() {
      super({ authUrl: world.iam.url, allowedDomains: [world.acme.id] })
    }

    async validate(user) {
      if (user.name === 'blocked') throw new ForbiddenException()
      return user.name === 'unknown' ? null : { login: user.name, roles: user.roles }
    }
  }

  @Controller()
  class Routes {
    @Get('billing')
    @UseGuards(ScopeGuard({ domain: { id: world.acme.id } }))
    billing(@Req() req) {
      return req.user
    }

    @Get('projects/:id')
    @UseGuards(ScopeGuard((req) => ({ project: { id: req.params.id } })))
    project(@Req() req) {
      return { ...req.user, hasToken: req.authInfo.token.length > 0 }
    }
  }

  @Module({ controllers: [Routes], providers: [CloudStrategy] })
  class AppModule {}

  const app = await (await NestFactory.create(AppModule, { logger: false })).init()
  onCleanup(() => app.get(CloudStrategy).close())
  const http = supertest(await listen(app.getHttpAdapter().getInstance()))
  const get = (path, token) => http.get(path).set('X-Auth-Token', token)
  const shop = `/projects/${world.shop.id}`

  expect((await get(shop, world.token())).body).toEqual({
    login: 'alice',
    roles: ['member', 'reader'],
    hasToken: true,
  })
  expect((await get('/billing', world.token('root', [world.admins]))).body.roles).toEqual([
    'secu_admin',
    'te_admin',
  ])
  const refused = [
    get('/billing', world.token()),
    get(shop, world.token('blocked')),
    get(shop, world.token('unknown')),
    get(shop, 'garbage'),
  ]
  expect((await Promise.all(refused)).map(({ status }) => status)).toEqual([403, 403, 403, 401])
  world.iam.setOutage('down')
  expect((await get(shop, world.token())).status).toBe(503)
})

test("the documented guard checks a role, and keeps a refusal's message and headers", async () => {
  const world = await startWorld()
  const declared = { authUrl: world.iam.url, allowedDomains: [world.acme.id] }
  const { ServersModule } = runRecipe('reference/integrations.md', 'Use it in NestJS', declared)
  const app = await (await NestFactory.create(ServersModule, { logger: false })).init()
  onCleanup(() => app.close())
  const http = supertest(await listen(app.getHttpAdapter().getInstance()))
  const get = (token, project = world.shop) =>
    http.get(`/projects/${project.id}/servers`).set('X-Auth-Token', token)

  expect((await get(world.token())).body).toEqual({ user: { login: 'alice' }, servers: [] })
  expect(await get('')).toMatchObject({
    status: 401,
    body: { reason: 'missing_token', message: expect.stringMatching(/^The request has no token/) },
    headers: { 'www-authenticate': 'Bearer reason="missing_token"' },
  })
  expect(await get(world.token(), world.billing)).toMatchObject({
    status: 403,
    body: { reason: 'scope_denied' },
  })
  world.iam.grant(world.staff, world.billing, ['reader'])
  expect(await get(world.token(), world.billing)).toMatchObject({
    status: 403,
    body: { reason: 'missing_role' },
  })
  world.iam.setOutage('throttle')
  expect(await get(world.token())).toMatchObject({
    status: 503,
    headers: { 'retry-after': expect.any(String) },
  })
})
