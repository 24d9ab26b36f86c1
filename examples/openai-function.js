// The function-execution step of an OpenAI-style loop, behind the layer.
import { call } from "./layer.js";

// The request's `tools`.
export const tools = [{
  type: "function",
  function: {
    name: "interactions",
    description: "Look up how drugs interact.",
    parameters: { type: "object", properties: { drugs: { type: "string" } }, required: ["drugs"] },
  },
}];

// execute turns one of the model's tool_calls into the message that answers it.
export async function execute(toolCall) {
  const reply = (content) => ({ role: "tool", tool_call_id: toolCall.id, content });
  try {
    const { drugs } = JSON.parse(toolCall.function.arguments);
    const { response, warrant } = await call("urn:wca:source:drugs", `GET /interactions?${new URLSearchParams({ drugs })}`);
    return reply(JSON.stringify({ response, warrant }));
  } catch (refusal) {
    return reply(JSON.stringify({ error: refusal.message })); // holds nothing that the source sent
  }
}

// A tool call as a model would send it.
const toolCall = { id: "call_1", type: "function", function: { name: "interactions", arguments: '{"drugs":"ibuprofen,warfarin"}' } };
console.log(JSON.stringify(await execute(toolCall)));
