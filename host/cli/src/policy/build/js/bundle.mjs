// Tells the bundler where the imports of a policy, and of the files beside this one, lead.

import { fileURLToPath } from "node:url";

const HOST = "pointsman:policy/host@1.0.0";
const beside = (name) => fileURLToPath(new URL(name, import.meta.url));

function resolve(id) {
  // jco's own console needs an import that the host does not have.
  if (id === "jco:console-host-globals") return beside("globals.js");
  if (id === "pointsman:imports") return { id: HOST, external: true };
  if (id === "pointsman:source") return beside(`../${process.env.POINTSMAN_POLICY}`);
  return id === "pointsman" || id === HOST ? beside("sdk.js") : null;
}

export default { plugins: [{ name: "pointsman", resolveId: { order: "pre", handler: resolve } }] };
