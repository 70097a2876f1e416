// A server on the JDK's own HTTP server. make-image describes the requests.

import com.sun.net.httpserver.HttpServer;
import java.io.IOException;
import java.net.InetSocketAddress;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.SecureRandom;
import java.util.HexFormat;
import java.util.UUID;
import java.util.concurrent.ThreadLocalRandom;

public class App {
    static final SecureRandom SECURE = new SecureRandom();
    static final Path SECRET = Path.of("/run/secrets/token");

    interface Answer {
        String json() throws IOException;
    }

    // The JDK has no JSON library.
    static String quote(String text) {
        if (text == null)
            return "null";
        var json = new StringBuilder("\"");
        for (char c : text.toCharArray())
            json.append(c < ' ' || c == '"' || c == '\\' ? "\\u%04x".formatted((int) c) : c);
        return json.append('"').toString();
    }

    static String draw() {
        var bytes = new byte[16];
        SECURE.nextBytes(bytes);
        return """
            {"SecureRandom": "%s", "UUID": "%s", "Math.random": "%s", "ThreadLocalRandom": "%x"}
            """.formatted(HexFormat.of().formatHex(bytes), UUID.randomUUID(), Math.random(),
                          ThreadLocalRandom.current().nextLong());
    }

    static String facts() throws IOException {
        return """
            {"pid": %d, "variable": %s, "secret": %s}
            """.formatted(ProcessHandle.current().pid(), quote(System.getenv("WORD")),
                          quote(Files.exists(SECRET) ? Files.readString(SECRET) : null));
    }

    static void route(HttpServer server, String path, Answer answer) {
        server.createContext(path, exchange -> {
            try (exchange) {
                byte[] body = answer.json().getBytes(StandardCharsets.UTF_8);
                exchange.getResponseHeaders().set("Content-Type", "application/json");
                exchange.sendResponseHeaders(200, body.length);
                exchange.getResponseBody().write(body);
            }
        });
    }

    public static void main(String[] arguments) throws IOException {
        var server = HttpServer.create(new InetSocketAddress(8080), 0);
        route(server, "/health", () -> quote("fine"));
        route(server, "/random", App::draw);
        route(server, "/facts", App::facts);
        server.start();
    }
}
