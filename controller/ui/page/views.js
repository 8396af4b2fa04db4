// The sweep and the list of gains.

export function showViews() {}
