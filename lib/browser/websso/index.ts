export { webSso } from './router'
export type { WebSso } from './router'
export type { WebSsoOptions } from './options'
