// An app on the build in `folder` that admits delegated tokens. It prints its port when ready.
const { createRequire } = require('node:module')
const express = require('express')
const { createClient } = require('redis')

async function main({ folder, settings, secret, redisUrl }) {
  const load = createRequire(`${folder}/`)
  const { ScopedTokenStrategy } = load('passport-scoped-token')
  const { redisStore } = load('passport-scoped-token/redis')
  const client = await createClient({ url: redisUrl })
    .on('error', () => undefined)
    .connect()
  const iam = new ScopedTokenStrategy({ ...settings, cache: { store: redisStore({ client, secret }) } })
  const app = express().use(iam.requireScope('from-token', { allowDelegated: true }), (_req, res) =>
    res.json({}),
  )
  const server = app.listen(0, '127.0.0.1', () => console.log(`port ${server.address().port}`))
}

main(JSON.parse(process.argv[2]))
