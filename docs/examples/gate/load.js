import http from "k6/http";

export const options = { vus: 8, iterations: 400 };

export default function () {
  http.get(`${__ENV.URL}/home`, { tags: { name: "home" } });
  http.get(`${__ENV.URL}/search`, { tags: { name: "search" } });
}
