const js = require('@eslint/js')
const { defineConfig } = require('eslint/config')
const globals = require('globals')
const tseslint = require('typescript-eslint')

const CORE = ['core', 'id-tokens', 'cache', 'iam', 'model', 'util']

// The folders of lib/ that each may import from. Imports run one way, and the main entry loads no optional part.
const MAY_IMPORT = {
  'index.ts': ['express', ...CORE],
  'cli/**': ['config', 'testing', 'files', 'express', ...CORE],
  'browser/**': ['express', ...CORE],
  'audit/**': ['express', ...CORE],
  'otc/**': ['express', ...CORE],
  'policy/**': ['files', 'express', 'model', 'util'],
  'config/**': ['files', 'model', 'util'],
  'redis/**': ['cache', 'model', 'util'],
  'testing/**': ['browser', 'express', ...CORE],
  'files/**': ['model', 'util'],
  'express/**': CORE,
  'core/**': CORE,
  'id-tokens/**': ['iam', 'model', 'util'],
  'cache/**': ['model', 'util'],
  'iam/**': ['model', 'util'],
  'model/**': ['util'],
  'util/**': [],
}

function importRule([files, allowed]) {
  const others = Object.keys(MAY_IMPORT)
    .filter((other) => other !== files)
    .map((other) => other.replace(/\/\*\*|\.ts/, ''))
    .filter((other) => !allowed.includes(other))
  const patterns = [
    { regex: `^(\\.\\.?/)+(${others.join('|')})/`, message: 'Imports run one way; see CONTRIBUTING.md.' },
  ]
  if (files !== 'express/**' && !allowed.includes('express'))
    patterns.push({
      regex: '^(express|passport.*)$',
      message: 'Only express/ and the parts above it know these.',
    })
  return { files: [`lib/${files}`], rules: { 'no-restricted-imports': ['error', { patterns }] } }
}

module.exports = defineConfig(
  { ignores: ['**/dist/', 'coverage/'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['lib/**/*.ts', 'example-app/**/*.ts'],
    extends: [tseslint.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-confusing-void-expression': ['error', { ignoreArrowShorthand: true }],
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
    },
  },
  ...Object.entries(MAY_IMPORT).map(importRule),
  {
    files: ['test/**/*.ts'],
    extends: [tseslint.configs.recommended],
    languageOptions: { globals: globals.jest },
  },
  {
    files: ['test/**/*.{ts,js,cjs,mjs}'],
    rules: {
      'no-restricted-properties': [
        'error',
        { object: 'Math', property: 'random', message: 'Use seededRandom from test/support/random.ts.' },
      ],
    },
  },
)
