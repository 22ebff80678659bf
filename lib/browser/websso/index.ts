export { webSso } from './router'
export type { BrowserSignIn as WebSso } from '../router'
export type { WebSsoOptions } from './options'
