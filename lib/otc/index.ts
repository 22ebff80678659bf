export { temporaryCredentials } from './temporary-credentials'
export type { TemporaryCredentials, TemporaryCredentialsOptions } from './temporary-credentials'
