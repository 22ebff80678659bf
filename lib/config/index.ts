export { optionsFromEnvironment } from './options'
