import java.net.*;
import java.nio.file.*;

/** Listens where its own host name leads, and looks that name up anew for each connection. */
public class Lookup {
    public static void main(String[] arguments) throws Exception {
        var server = new ServerSocket(0, 5, InetAddress.getLocalHost());
        String name = InetAddress.getLocalHost().getHostName();
        long value = 1;
        for (int point = 1; point <= 3; point++) {
            Files.writeString(Path.of("/control/at-" + point), "");
            while (!Files.exists(Path.of("/control/go-" + point))) Thread.sleep(50);
            // The JVM remembers a lookup for 30 s, but only under the same spelling.
            String anew = name.substring(0, point * 4).toUpperCase() + name.substring(point * 4);
            for (var host : new InetAddress[] {InetAddress.getLocalHost(), InetAddress.getByName(anew)}) {
                try (var client = new Socket(host, server.getLocalPort()); var served = server.accept()) {
                    client.getOutputStream().write(point);
                    value = value * 31 + served.getInputStream().read();
                }
            }
        }
        System.out.println(value);
    }
}
