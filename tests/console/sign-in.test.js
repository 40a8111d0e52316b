import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { test } from "node:test";
import Provider from "oidc-provider";
import { launch, press, visit } from "./browser.js";
import { Lab, until } from "./lab.js";

/**
 * A provider that demands PKCE, gives short-lived tokens, and signs the controller in without asking.
 * @param {string} issuer
 * @param {string} console
 */
function newProvider(issuer, console) {
  const grant_types = ["authorization_code", "refresh_token"];
  return new Provider(issuer, {
    clients: [
      { client_id: "console", token_endpoint_auth_method: "none", redirect_uris: [`${console}/`], grant_types },
    ],
    pkce: { required: () => true },
    clientBasedCORS: () => true,
    issueRefreshToken: () => true,
    findAccount: (_, accountId) => ({ accountId, claims: () => ({ sub: accountId }) }),
    extraTokenClaims: () => ({
      roles: ["dispatcher"],
      mcptt_id: "sip:controller@mcx.example",
      companies: ["North Rail"],
    }),
    features: {
      devInteractions: { enabled: false },
      resourceIndicators: {
        defaultResource: () => console,
        useGrantedResource: () => true,
        getResourceServerInfo: () => ({ scope: "", audience: "mcx", accessTokenFormat: "jwt", accessTokenTTL: 6 }),
      },
    },
  });
}

test("the console signs in at a provider, as a user who sees one organisation, and renews its token", async (t) => {
  const [lab, server] = [new Lab(), createServer()];
  const [browser] = await Promise.all([launch(), lab.up(), once(server.listen(0, "127.0.0.1"), "listening")]);
  t.after(() => Promise.all([browser.close(), lab.down(), server.close().closeAllConnections()]));
  const issuer = `http://127.0.0.1:${server.address().port}`;
  const provider = newProvider(issuer, lab.about.api);
  const grants = [];
  provider.on("grant.success", (context) => grants.push(context.oidc.params.grant_type));
  const serve = provider.callback();
  server.on("request", async (request, response) => {
    if (!request.url.startsWith("/interaction/")) return serve(request, response);
    const grant = new provider.Grant({ accountId: "c1", clientId: "console" });
    grant.addOIDCScope("openid");
    await provider.interactionFinished(request, response, {
      login: { accountId: "c1" },
      consent: { grantId: await grant.save() },
    });
  });
  await lab.provisionDemo();
  await lab.control(["stop", "api"]);
  await lab.control(["start", "api"], {
    MCX_OIDC_ISSUER: issuer,
    MCX_OIDC_AUDIENCE: "mcx",
    MCX_OIDC_CLIENT_ID: "console",
    MCX_OIDC_ORGANIZATIONS_CLAIM: "companies",
  });

  const { page, faults } = await visit(browser, `${lab.about.api}/?code=stolen&state=other`);
  await page.getByText("this sign-in was not started in this tab").waitFor();
  await press(page, "Sign in with your account");
  await page.getByText("controller (dispatcher)").waitFor();
  assert.equal(page.url(), `${lab.about.api}/`);
  await until("a renewal", () => grants.includes("refresh_token"));
  await page.getByText("Live · 1 node").waitFor();
  await press(page, "Users");
  await page.getByRole("cell", { name: "train-815", exact: true }).waitFor();
  assert.equal(await page.locator("tbody tr").count(), 2);
  assert.deepEqual(
    faults.filter((fault) => !fault.startsWith(issuer)),
    [],
  );
});
