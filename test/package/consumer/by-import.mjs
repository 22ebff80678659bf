import { createRequire } from 'node:module'
import { requireRole, ScopedTokenStrategy } from 'passport-scoped-token'
import { optionsFromEnvironment } from 'passport-scoped-token/config'
import { createPolicy } from 'passport-scoped-token/policy'
import { redisStore } from 'passport-scoped-token/redis'
import { startTestIam } from 'passport-scoped-token/testing'
import { webSso } from 'passport-scoped-token/websso'
import exchange from './exchange.cjs'

const isOneCopy = createRequire(import.meta.url)('passport-scoped-token').Strategy === ScopedTokenStrategy
const areThere = [optionsFromEnvironment, createPolicy, redisStore, webSso].every(
  (it) => typeof it === 'function',
)
console.log(await exchange({ ScopedTokenStrategy, requireRole }, { startTestIam }, true), isOneCopy, areThere)
