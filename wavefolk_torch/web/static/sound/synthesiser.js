// Notes through Web Audio.

const TICK_MILLISECONDS = 40;
const AHEAD = 0.2; // seconds. Notes are scheduled only so far, so a new tempo takes hold at once.
const LOUDNESS = 0.18;

// `start` is on the context's clock.
export function tone(context, { pitch, start, seconds, type = "triangle" }, output) {
  const frequency = 440 * 2 ** ((pitch - 69) / 12);
  const oscillator = new OscillatorNode(context, { type, frequency });
  const level = new GainNode(context, { gain: 0 });
  level.gain.setTargetAtTime(LOUDNESS, start, 0.008);
  level.gain.setTargetAtTime(0, start + 0.9 * seconds, 0.03);
  oscillator.connect(level).connect(output ?? context.destination);
  oscillator.start(start);
  oscillator.stop(start + seconds + 0.2);
}

// `notes` are `{pitch, start, seconds, type}`, timed from 0 at full speed.
export async function performNotes(notes, { context, transport, signal }) {
  const latestFirst = [...notes].sort((a, b) => b.start - a.start);
  const end = notes.reduce((latest, note) => Math.max(latest, note.start + note.seconds), 0);
  const output = new GainNode(context);
  output.connect(context.destination);
  let waiting = [...latestFirst]; // the next one is last
  let position = -0.05;
  let lastTick = context.currentTime;
  while (position < end + 0.1 && !signal.aborted) {
    const [now, { speed, isPaused }] = [context.currentTime, transport];
    const sought = transport.takeSought();
    if (sought !== null) {
      position = sought;
      waiting = latestFirst.filter(({ start }) => start >= sought);
    } else if (!isPaused) {
      position += (now - lastTick) * speed;
    }
    lastTick = now;
    while (!isPaused && waiting.length && waiting.at(-1).start < position + AHEAD * speed) {
      const note = waiting.pop();
      const start = now + Math.max(note.start - position, 0) / speed;
      tone(context, { ...note, start, seconds: note.seconds / speed }, output);
    }
    transport.show(position, end);
    await new Promise((resolve) => setTimeout(resolve, TICK_MILLISECONDS));
  }
  output.gain.setTargetAtTime(0, context.currentTime, 0.01); // a sudden cut would click
  setTimeout(() => output.disconnect(), 200);
}
