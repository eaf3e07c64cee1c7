// The view, kept in the URL as `#page?key=value`, so that a link shows a colleague the same thing.

/** @typedef {Record<string, string | number | string[] | null | undefined>} Values */

/** @returns {{ page: string, params: URLSearchParams }} */
export function current() {
  const [page, ...query] = location.hash.slice(1).split("?");
  return { page, params: new URLSearchParams(query.join("?")) };
}

/**
 * An empty value is left out, and a list repeats its key.
 * @param {Values} values
 * @param {URLSearchParams} [params] to begin with
 * @returns {string}
 */
export function query(values, params = new URLSearchParams()) {
  for (const [key, value] of Object.entries(values)) {
    params.delete(key);
    for (const item of [value].flat()) if (item != null && item !== "") params.append(key, item);
  }
  const text = params.toString().replaceAll("%2F", "/");
  return text && `?${text}`;
}

/**
 * @param {string} page
 * @param {Values} [values]
 * @returns {string}
 */
export const link = (page, values = {}) => `#${page}${query(values)}`;

/**
 * Notes a change of the present view, without a step in the browser's history.
 * @param {Values} values
 */
export function remember(values) {
  const { page, params } = current();
  history.replaceState(null, "", `#${page || "buses"}${query(values, params)}`);
}
