import type { Agent, AgentOptions } from 'node:http'

const IDLE_SOCKET_MS = 30_000

/**
 * Returns the options of every agent that this package creates. It takes Node's proxy settings from the global
 * agent, and nothing else: other code in the process may have turned that agent's certificate checks off.
 */
export function agentOptions(globalAgent: Agent): AgentOptions & { proxyEnv: unknown } {
  const { options } = globalAgent as { options?: { proxyEnv?: unknown } }
  return { keepAlive: true, timeout: IDLE_SOCKET_MS, proxyEnv: options?.proxyEnv }
}
