import java.util.ArrayList;

/** Holds 100 MiB more for each line of input. */
public class Hoard {
    public static void main(String[] arguments) throws Exception {
        var held = new ArrayList<byte[]>();
        while (System.in.read() == '\n') {
            for (int count = 0; count < 10_000; count++) held.add(new byte[10_000]);
            System.out.println("ok");
        }
    }
}
