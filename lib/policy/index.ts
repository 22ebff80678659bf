export { createPolicy, loadPolicy, type Policy, type PolicyRules } from './policy'
