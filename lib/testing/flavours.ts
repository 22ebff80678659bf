import { randomBytes } from 'node:crypto'
import { STATUS_CODES } from 'node:http'
import type { Named } from '../model/user'
import { idFor, type Reply } from './wire'
import type { Flavour, Owned } from './types'

/** Where the two clouds differ. Keystone's side is checked against a real one; OTC's follows its documentation. */
export interface Dialect {
  lifetimeSeconds: number
  protocols: { oidc: string; saml: string }
  region: string
  noPasswordExpiry: '' | null
  delegation: object
  newToken(): string
  group(group: Owned): Partial<Named>
  roles(granted: string[]): Named[]
  refusal(kind: 'malformed' | 'unknownToken' | 'noRole' | 'unauthorized' | 'throttled'): Reply
}

const KEYSTONE_STATUS = { malformed: 400, unknownToken: 404, noRole: 401, unauthorized: 401, throttled: 429 }

// OTC does not document its statuses for an unknown token and for a missing role. These two are guesses.
const OTC_ERRORS = {
  malformed: [400, 'IAM.0011'],
  unknownToken: [401, 'IAM.0067'],
  noRole: [403, 'IAM.0003'],
  unauthorized: [401, 'IAM.0001'],
  throttled: [429, 'APIGW.0308'],
} as const

export const DIALECTS: Record<Flavour, Dialect> = {
  keystone: {
    lifetimeSeconds: 3600,
    protocols: { oidc: 'openid', saml: 'saml' },
    region: 'RegionOne',
    noPasswordExpiry: null,
    delegation: {
      methods: ['application_credential'],
      application_credential: { id: 'test', name: 'test', restricted: true },
    },
    newToken: () => `gAAAAAB${randomBytes(180).toString('base64url')}`,
    group: ({ id }) => ({ id }),
    roles(granted) {
      const names = new Set(granted)
      if (names.has('admin')) names.add('member')
      if (names.has('member')) names.add('reader')
      return [...names].map((name) => ({ id: idFor(name), name }))
    },
    refusal(kind) {
      const code = KEYSTONE_STATUS[kind]
      return { status: code, json: { error: { code, title: STATUS_CODES[code], message: kind } } }
    },
  },
  otc: {
    lifetimeSeconds: 86_400,
    protocols: { oidc: 'oidc', saml: 'saml' },
    region: '*',
    noPasswordExpiry: '',
    delegation: { methods: ['assume_role'], assumed_by: { user: { id: 'test', name: 'test' } } },
    newToken: () => `MIIa${randomBytes(6837).toString('base64').replaceAll('/', '-')}`,
    group: ({ id, name }) => ({ id, name }),
    roles: (granted) =>
      [...granted, ...Array.from({ length: 30 }, (_, index) => `op_gated_feature_${index}`)].map((name) => ({
        id: '0',
        name,
      })),
    refusal(kind) {
      const [status, code] = OTC_ERRORS[kind]
      return { status, json: { error_msg: kind, error_code: code } }
    },
  },
}
