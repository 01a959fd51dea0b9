// Finds the sources that a search asks for.

/** Other names that people use for a dialect. @type {Record<string, string>} */
const ENGINES = { postgres: "postgresql", mysql: "mariadb", "sql-server": "sqlserver mssql" };

/** @param {any} source An entry of `GET /v1/sources`. */
export function stateOf(source) {
  if (source.paused) return "paused";
  if (source.ready) return "ready";
  return source.note === "it has not been reached yet" ? "not reached" : "not ready";
}

/** @param {any} source @returns {string} Its address, or its file's name. */
export function placeOf({ host, port, database }) {
  return port ? `${host ?? ""}:${port}/${database ?? ""}` : (database?.split("/").at(-1) ?? "in memory");
}

/**
 * The sources that match every word of `query`, in any case.
 * @param {any[]} sources
 * @param {string} query
 */
export function search(sources, query) {
  const wanted = query.trim().toLowerCase().replace(/\s+/g, " ");
  // "not ready" is one term, or it would be a search for "ready" too.
  const terms = wanted.match(/not r\S*|\S+/g) ?? [];
  const found = sources.filter((source) => terms.every((term) => matches(source, term)));
  // A source comes before the hundreds of tenants that may be within it.
  const isExact = (/** @type {any} */ source) => Number(source.key.toLowerCase() === wanted);
  return found.sort((one, other) => isExact(other) - isExact(one));
}

/** @param {any} source @param {string} term */
function matches(source, term) {
  const { key, tenant, dialect, replica_of, within } = source;
  const texts = [key, tenant && `tenant ${tenant}`, dialect, ENGINES[dialect], replica_of, within, placeOf(source)];
  // The page's summary counts every source that takes no queries as not ready, so this does too.
  const states = source.ready ? [stateOf(source)] : [stateOf(source), "not ready"];
  return texts.some((text) => text?.toLowerCase().includes(term)) || states.some((state) => state.startsWith(term));
}
