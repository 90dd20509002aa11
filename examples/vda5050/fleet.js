// A fleet that knows nothing of the Broker: the master control and the virtual vehicle of vda-5050-lib.
// The vehicle drives to a shelf, picks a pallet and drives on. The master pauses it in mid-pick, until you press Enter.
//
//   node fleet.js mqtt://127.0.0.1:1883
import { once } from "node:events";
import vda from "vda-5050-lib";

const options = {
  interfaceName: "uagv",
  vdaVersion: "2.0.0",
  transport: { brokerUrl: process.argv[2] ?? "mqtt://127.0.0.1:1883" },
};
const name = { manufacturer: "KIT", serialNumber: "0001" };
const vehicle = new vda.AgvController(name, options, { agvAdapterType: vda.VirtualAgvAdapter }, {});
const master = new vda.MasterController(options, { targetAgvs: name });

const pick = {
  actionType: "pick",
  actionId: "pallet-1",
  blockingType: "HARD",
  actionParameters: Object.entries({ stationType: "floor", loadType: "EPAL", duration: 3 }).map(([key, value]) => ({ key, value })),
};
const nodes = [["dock", 0, []], ["shelf", 4, [pick]], ["gate", 8, []]].map(([nodeId, x, actions], index) => (
  { nodeId, sequenceId: 2 * index, released: true, nodePosition: { x, y: 0, mapId: "local" }, actions }
));
const edges = nodes.slice(1).map(({ nodeId, sequenceId }, index) => ({
  edgeId: `to-${nodeId}`,
  sequenceId: sequenceId - 1,
  released: true,
  startNodeId: nodes[index].nodeId,
  endNodeId: nodeId,
  maxSpeed: 2,
  actions: [],
}));

function tell(actionType) {
  const instantActions = [{ actionType, actionId: master.createUuid(), blockingType: "HARD" }];
  return master.publish(vda.Topic.InstantActions, name, { instantActions });
}

let pausing;
async function pauseUntilEnter() {
  await tell("startPause");
  console.log("paused in mid-pick; press Enter to go on");
  await Promise.race([once(process.stdin.resume(), "data"), once(process.stdin, "end")]);
  await tell("stopPause");
}

// The vehicle's first state says that it listens for orders.
await master.start();
const { promise: listening, resolve: heard } = withResolver();
await master.subscribe(vda.Topic.State, name, heard);
await vehicle.start();
await listening;

const { promise: processed, resolve: onOrderProcessed } = withResolver();
await master.assignOrder(name, { orderId: "order:17", orderUpdateId: 0, nodes, edges }, {
  onNodeTraversed: (node) => console.log(`at ${node.nodeId}`),
  onActionStateChanged: ({ actionStatus }) => {
    if (actionStatus === "RUNNING") pausing ??= pauseUntilEnter();
  },
  onOrderProcessed,
});
const error = await processed;
console.log(error ? `the order failed: ${error.errorDescription}` : "the order is finished");
await vehicle.stop();
await master.stop();
process.exit(error ? 1 : 0);

function withResolver() {
  let resolve;
  return { promise: new Promise((given) => (resolve = given)), resolve };
}
