// Package witness turns one run of an agent into a bundle of the COGITATOR
// Witness Protocol, and checks and replays such bundles.
//
// [Runs] lists what a layer's log holds and [Export] writes one run. [Verify]
// needs only the bundle. [Open] reads a bundle for a replay: of its own trace, or
// of a live agent.
//
// A root shows that a bundle has not changed only to one who got the root from
// elsewhere. The warrants inside show who answered; nothing shows that the layer
// saw every call.
package witness
