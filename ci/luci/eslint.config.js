import js from '@eslint/js';

export default [js.configs.recommended, {
	languageOptions: {
		sourceType: 'commonjs', // LuCI runs a file as the body of a function
		globals: Object.fromEntries(['E', '_', 'dom', 'poll', 'rpc', 'view'].map(name => [name, 'readonly'])),
	},
	rules: {
		'eqeqeq': 'error',
		'no-var': 'error',
		'prefer-const': 'error',
		'no-restricted-properties': ['error',
			...['innerHTML', 'outerHTML', 'insertAdjacentHTML'].map(property => ({ property, message: 'Text must stay text.' }))],
	},
}];
