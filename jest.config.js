// A zone far from UTC makes a test fail if the code reads a UTC time as local time.
process.env.TZ = 'Pacific/Auckland'

const shared = {
  testEnvironment: 'node',
  // jose, openid-client and oauth4webapi ship as ES modules only, so Jest has to compile them too.
  transform: {
    '\\.ts$|/(jose|openid-client|oauth4webapi)/.+\\.js$': [
      'ts-jest',
      {
        tsconfig: {
          module: 'commonjs',
          target: 'es2023',
          allowJs: true,
          isolatedModules: true,
          resolveJsonModule: true,
          experimentalDecorators: true,
          rootDir: '.',
        },
      },
    ],
  },
  transformIgnorePatterns: ['/node_modules/(?!(jose|openid-client|oauth4webapi)/)'],
  moduleNameMapper: {
    '^passport-scoped-token$': '<rootDir>/lib',
    '^passport-scoped-token/(oidc|websso)$': '<rootDir>/lib/browser/$1',
    '^passport-scoped-token/(audit|config|otc|policy|redis|testing)$': '<rootDir>/lib/$1',
    ...(process.env.EXPRESS_MAJOR === '4' && { '^express$': 'express4' }),
  },
}

const project = (displayName, config) => ({ ...shared, displayName, ...config })

module.exports = {
  testTimeout: 60_000,
  collectCoverageFrom: ['lib/**/*.ts'],
  coverageReporters: ['text', 'html', 'json'],
  projects: [
    project('unit', {
      testMatch: ['<rootDir>/test/**/*.test.ts'],
      testPathIgnorePatterns: ['<rootDir>/test/(integration|package)/'],
    }),
    project('package', { testMatch: ['<rootDir>/test/package/*.test.ts'] }),
    project('integration', { testMatch: ['<rootDir>/test/integration/*.test.ts'] }),
    project('browser', { testMatch: ['<rootDir>/test/integration/browser/*.test.ts'] }),
  ],
}
