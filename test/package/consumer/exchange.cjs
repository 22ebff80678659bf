// One exchange over HTTP, with whichever copies of the two entry points the caller has loaded.
const { once } = require('node:events')
const express = require('express')

module.exports = async function exchange(
  { ScopedTokenStrategy, requireRole },
  { startTestIam },
  withIdToken,
) {
  const iam = await startTestIam()
  const domain = iam.addDomain('acme')
  const user = { name: 'alice', domain, groups: [iam.addGroup('staff', domain)] }
  iam.grant(user.groups[0], domain, ['reader'])
  const strategy = new ScopedTokenStrategy({
    authUrl: iam.url,
    ...(withIdToken && { idTokens: [iam.issuer] }),
  })
  const server = express()
    .get('/', strategy.requireScope({ domain }), requireRole('reader'), (req, res) => res.json(req.user))
    .listen(0, '127.0.0.1')
  await once(server, 'listening')
  const headers = { 'X-Auth-Token': withIdToken ? iam.mintIdToken(user) : iam.mintToken(user) }
  const { name } = await (await fetch(`http://127.0.0.1:${server.address().port}`, { headers })).json()
  server.close()
  await iam.close()
  return name
}
