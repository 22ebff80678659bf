export { startTestIam } from './test-iam'
export type { TestIam } from './test-iam'
export type { TestUser } from './types'
