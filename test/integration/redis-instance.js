// One app instance in a process of its own. It prints its port when it is ready.
const express = require('express')
const { ScopedTokenStrategy } = require('passport-scoped-token')
const { redisStore } = require('passport-scoped-token/redis')
const { createClient } = require('redis')

async function main({ authUrl, scope, redisUrl, secret }) {
  const client = await createClient({ url: redisUrl }).connect()
  const iam = new ScopedTokenStrategy({
    authUrl,
    timeoutMs: 30_000,
    cache: { store: redisStore({ client, secret }) },
  })
  const app = express().get('/', iam.requireScope(scope), (req, res) => res.json(req.user))
  const server = app.listen(0, '127.0.0.1', () => console.log(`port ${server.address().port}`))
}

main(JSON.parse(process.argv[2]))
