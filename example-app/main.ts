import { once } from 'node:events'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import { createApp } from './app'
import { cloudFromEnvironment, type Cloud } from './cloud'
import { startDemoCloud } from './demo'

async function main(env: NodeJS.ProcessEnv): Promise<void> {
  // Node's default of 16 KB leaves little room beside a 9 KB OTC token.
  const server = createServer({ maxHeaderSize: 64 * 1024 }).listen(Number(env.PORT ?? 3000), '127.0.0.1')
  await once(server, 'listening')
  const appUrl = env.APP_URL ?? `http://localhost:${(server.address() as AddressInfo).port}`
  const { cloud, token } =
    env.OS_AUTH_URL || env.OS_CLOUD
      ? { cloud: cloudFromEnvironment(env), token: '$OS_TOKEN' }
      : await startDemoCloud(appUrl)
  server.on('request', createApp(cloud, appUrl))
  console.log(instructions(cloud, appUrl, token))
}

function instructions(cloud: Cloud, appUrl: string, token: string): string {
  const curl = `curl -H "X-Auth-Token: ${token}" ${appUrl}/api`
  return [
    `Using the IAM at ${cloud.options.authUrl}`,
    `The normalized user:\n${curl}/me`,
    cloud.domainId
      ? `A 403, unless the user is te_admin of the domain:\n${curl}/billing`
      : 'Set OS_DOMAIN_ID to get the domain route, the scope from the URL and the pages.',
    `A 401, for a token that the IAM does not know:\ncurl -H "X-Auth-Token: not-a-token" ${appUrl}/api/me`,
    cloud.domainId && cloud.identityProvider
      ? `Sign in with a browser at ${appUrl}/`
      : `Serving ${appUrl}/api`,
  ].join('\n\n')
}

main(process.env).catch((error: unknown) => {
  console.error(error instanceof Error ? error.message : error)
  process.exit(1)
})
