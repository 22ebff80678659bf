// One app instance in a process of its own, from this build or the one in `folder`. It prints its port when ready.
const { createRequire } = require('node:module')
const express = require('express')
const { createClient } = require('redis')

async function main({ authUrl, scope, redisUrl, secret, options, routeOptions, folder = __dirname }) {
  const load = createRequire(`${folder}/`)
  const { ScopedTokenStrategy } = load('passport-scoped-token')
  const { redisStore } = load('passport-scoped-token/redis')
  const client = await createClient({ url: redisUrl })
    .on('error', () => undefined)
    .connect()
  const iam = new ScopedTokenStrategy({
    authUrl,
    timeoutMs: 30_000,
    cache: { store: redisStore({ client, secret }) },
    ...options,
  })
  const app = express()
    .get('/', iam.requireScope(scope, routeOptions), (req, res) => res.json(req.user))
    .delete('/', (req, res) => iam.revoke(req.get('X-Auth-Token')).then(() => res.json({})))
  const server = app.listen(0, '127.0.0.1', () => console.log(`port ${server.address().port}`))
}

main(JSON.parse(process.argv[2]))
