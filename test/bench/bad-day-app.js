// One instance of the app whose bad day is measured. It stands behind a proxy, and has the default limits.
const express = require('express')
const { ScopedTokenStrategy } = require('passport-scoped-token')
const { redisStore } = require('passport-scoped-token/redis')
const { createClient, createSentinel } = require('redis')

async function storeFor({ url, name, sentinels }) {
  const client = url ? createClient({ url }) : createSentinel({ name, sentinelRootNodes: sentinels })
  await client.on('error', () => undefined).connect()
  return redisStore({ client, secret: 'x'.repeat(32) })
}

process.once('message', async ({ authUrl, scope, ttlSeconds, redis }) => {
  const iam = new ScopedTokenStrategy({
    authUrl,
    cache: { ttlSeconds, store: redis && (await storeFor(redis)) },
  })
  const app = express().set('trust proxy', 'loopback')
  app.get('/', iam.requireScope(scope), (_req, res) => res.json({}))
  const server = app.listen(0, '127.0.0.1', () => process.send(server.address().port))
  server.keepAliveTimeout = 0
})
process.on('disconnect', () => process.exit())
