/**
 * The aliases of official service types, in order of preference. They come from OpenStack's Service Types
 * Authority.
 */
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

/**
 * @internal Returns the types to try if the catalog lacks `type`, in order of preference: the aliases of an official
 * type, or the official type of an alias. One alias never replaces another.
 */
export function substitutesFor(type: string): string[] {
  return ALIASES.get(type) ?? [...ALIASES].filter(([, names]) => names.includes(type)).map(([name]) => name)
}

/**
 * @internal Returns whether the type and the URL name different API versions, as `volumev2` and `…/v3/…` do. So unlike
 * in keystoneauth, an alias such as `volumev2` does not find a block-storage URL that names another version.
 */
export function isOtherVersion(type: string, url: string): boolean {
  const wanted = /v(\d+)$/.exec(type)?.[1]
  const offered = /[^/]\/v(\d+)(?:\.\d+)?(?:\/|$)/.exec(url)?.[1]
  return wanted !== undefined && offered !== undefined && wanted !== offered
}
