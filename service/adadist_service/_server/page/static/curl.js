// The shell command that repeats a request. It names a variable in place of the key.

const LONGEST_ARGUMENT = 30_000; // characters; Linux refuses an argument of 128 KiB

const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;

export function curlLine(url, body, keyed) {
  const command = `curl ${quoted(url)}${keyed ? ' -H "api-key: $ADADIST_API_KEY"' : ""}`;
  if (body.length <= LONGEST_ARGUMENT) return `${command} -d ${quoted(body)}`;
  return `printf %s ${quoted(body)} | ${command} -d @-`; // printf is part of the shell, and has no such limit
}
