import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["target/", ".venv/"] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ["**/*.browser.js", "common/gateway/src/dashboard/*.js"], languageOptions: { globals: globals.browser } },
];
