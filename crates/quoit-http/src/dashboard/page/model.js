// Lays what each side of a partition reports over one list of nodes and one list of ranges.

const TINTS = 8;

/** The length of a node's lists of neighbours. */
const LIST_LENGTH = 8;

/** Every node met since the page was opened, by id, as it was last seen. */
const known = new Map();

const byText = (a, b) => (a < b ? -1 : a > b ? 1 : 0);

export const tint = (node) => (node?.alive ? `tint${(node.number - 1) % TINTS}` : "dead");

export function build(state) {
  const local = state.local_nodes;
  const numbers = new Map((local ?? [...known.values()]).map((node) => [node.address, node.number]));
  const reports = state.sides.flatMap(({ side, status }) => [
    ...status.silent_nodes.map((node) => ({ id: node.id, address: node.address })),
    ...status.live_nodes.map((node) => ({ ...node.node, report: node, side })),
  ]);
  for (const node of known.values()) Object.assign(node, { alive: false, listed: false });
  reports.sort((a, b) => a.address.localeCompare(b.address, "en", { numeric: true }));
  for (const report of reports) {
    if (!numbers.has(report.address)) numbers.set(report.address, numbers.size + 1);
    const node = known.get(report.id) ?? {};
    const alive = node.alive || "report" in report;
    known.set(report.id, Object.assign(node, report, { alive, listed: true }));
    node.number = numbers.get(node.address);
  }

  // One row for each address: the live node, or else the last that was there.
  const rows = new Map((local ?? []).map((node) => [node.number, { ...node, alive: false }]));
  for (const node of known.values()) {
    if ((node.listed || local) && !rows.get(node.number)?.alive) rows.set(node.number, node);
  }
  const nodes = [...rows.values()].sort((a, b) => a.number - b.number);
  for (const node of nodes) node.running = local ? !local[node.number - 1]?.stopped : undefined;

  const ranges = new Map();
  for (const range of state.sides.flatMap((side) => side.status.range_list)) {
    const best = ranges.get(range.start.hex);
    if (!best || (range.epoch - best.epoch || range.live_voters - best.live_voters) > 0) {
      ranges.set(range.start.hex, range);
    }
  }
  const isSplit = state.sides.length > 1;
  const sides = state.sides.map((side, index) => ({
    ...side,
    name: isSplit ? `Side ${String.fromCharCode(65 + index)}` : "",
    tint: `side${index % 3}`,
    rate: side.status.live_nodes.reduce((sum, node) => sum + node.rate, 0),
    error: ringError(side.status.live_nodes),
  }));
  return {
    local,
    nodes,
    sides,
    isSplit,
    classes: sides[0]?.status.replicas ?? 1,
    ranges: [...ranges.values()].sort((a, b) => byText(a.start.hex, b.start.hex)),
    node: (id) => known.get(id),
  };
}

/** The range as `side` knows it, if that side has a majority of its replicas. */
export function servedBy(side, range) {
  const own = side.status.range_list.findLast((it) => it.start.hex <= range.start.hex);
  const covers = own && (!own.end || range.start.hex < own.end.hex);
  return covers && own.is_available ? own : undefined;
}

/** The experiments' ring error: 0 exactly when every list is right. `nodes` are in ring order. */
function ringError(nodes) {
  const places = new Map(nodes.map((node, place) => [node.node.id, place]));
  let [error, weight] = [0, 0];
  nodes.forEach((node, from) => {
    for (const [list, step] of [[node.successors, 1], [node.predecessors, -1]]) {
      const length = Math.max(list.length, Math.min(LIST_LENGTH, nodes.length - 1));
      for (let claimed = 1; claimed <= length; claimed++) {
        const place = places.get(list[claimed - 1]);
        const distance = ((place - from) * step + nodes.length) % nodes.length;
        const off = place === undefined ? 1 : Math.abs(distance - claimed) / LIST_LENGTH;
        error += Math.min(1, off) / claimed;
        weight += 1 / claimed;
      }
    }
  });
  return weight && error / weight;
}
