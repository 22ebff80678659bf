/** The official service types that have aliases, best alias first, from OpenStack's Service Types Authority. */
const ALIASES = new Map([
  ['admin-logic', ['registration']],
  ['alarm', ['alarming']],
  ['application-container', ['container']],
  ['application-deployment', ['application_deployment']],
  ['baremetal', ['bare-metal']],
  ['block-storage', ['volumev3', 'volumev2', 'volume', 'block-store']],
  ['clustering', ['resource-cluster', 'cluster']],
  ['container-infrastructure-management', ['container-infrastructure', 'container-infra']],
  ['event', ['events']],
  ['instance-ha', ['ha']],
  ['message', ['messaging']],
  ['meter', ['metering', 'telemetry']],
  ['monitoring-logging', ['monitoring-log-api']],
  ['multi-region-network-automation', ['tricircle']],
  ['operator-policy', ['policy']],
  ['resource-optimization', ['infra-optim']],
  ['root-cause-analysis', ['rca']],
  ['shared-file-system', ['sharev2', 'share']],
  ['workflow', ['workflowv2']],
])

/** @internal What may stand in for a type, best first. One alias never stands in for another. */
export function substitutesFor(type: string): string[] {
  return ALIASES.get(type) ?? [...ALIASES].filter(([, names]) => names.includes(type)).map(([name]) => name)
}

/** @internal True if a type such as `volumev2` and a URL such as `…/v3/…` each name a version, and they differ. */
export function isOtherVersion(type: string, url: string): boolean {
  const wanted = /v(\d+)$/.exec(type)?.[1]
  const offered = /[^/]\/v(\d+)(?:\.\d+)?(?:\/|$)/.exec(url)?.[1]
  return wanted !== undefined && offered !== undefined && wanted !== offered
}
