// Numbers and names as the page writes them.

export const numeral = (number) => number.toLocaleString("en");
export const count = (number, one, many) => `${numeral(number)} ${number === 1 ? one : many}`;
export const titleOf = (melody) => melody.title || melody.id;
export const fieldName = (field) => field.replaceAll("_", " ");

// The condition "place==Clare" is "place: Clare".
export const conditionText = (condition) => condition.replace(/^([^=<>!]+)==?/, "$1: ");
export const onlyWhere = (conditions) => `only where ${conditions.map(conditionText).join(", ")}`;

export const spanOf = ({ start, end }) => `${clock(start)} to ${clock(end)}`;

// 75 seconds are "1:15", and 3675 are "1:01:15".
export function clock(seconds) {
  const whole = Math.floor(seconds);
  const [hours, minutes] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60];
  const twoDigits = (number) => String(number).padStart(2, "0");
  return `${hours ? `${hours}:${twoDigits(minutes)}` : minutes}:${twoDigits(whole % 60)}`;
}

// The other way: "1:15" and "75" are 75 seconds, and other text is NaN.
export function secondsIn(text) {
  if (!/^\s*(\d+:){0,2}\d+([.,]\d+)?\s*$/.test(text)) return NaN;
  return text
    .replace(",", ".")
    .split(":")
    .reduce((total, part) => 60 * total + Number(part), 0);
}
